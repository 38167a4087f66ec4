"""I = sum_g p_g I_g at a temperature: the heavy states are summed, and the light ones sampled."""
