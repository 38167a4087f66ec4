"""The symbols of the conditions of a series, in the mathematics that LaTeX and matplotlib share."""

SYMBOLS = {  # each with its unit
    "temperature_kelvin": ("$T$", "K"),
    "incidence": (r"$\theta$", "deg"),
    "two_theta": (r"$2\theta$", "deg"),
    "azimuth": (r"$\phi$", "deg"),
    **{name: (f"${name}$", "r.l.u.") for name in "HKL"},
}
HEADINGS = {name: f"{symbol} ({unit})" for name, (symbol, unit) in SYMBOLS.items()}
HEADINGS |= {f"q{axis}_over_pi": rf"$q_{axis} / \pi$" for axis in "xyz"}
