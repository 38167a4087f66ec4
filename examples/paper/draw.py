"""Draw the figures of arXiv:2506.09551 from computed results."""

from pathlib import Path

import numpy as np
from compute import CUTS, METHODS
from matplotlib.figure import Figure

import mpsrixs
from mpsrixs.krylov._baselines import minres
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._space import ArraySpace
from mpsrixs.plotting import plot_map

INCIDENT = r"incident energy $\omega_\mathrm{in}$ (t)"
NAMES = {
    "bicgstab": "BiCGStab",
    "msbicg-paper": "MSBiCG, the paper's form",
    "msbicg": "MSBiCG, low rank",
}


def collinear_residuals() -> Figure:
    a, b, space = np.array([[3.0, 1.2], [1.2, 1.5]]), np.array([0.5, 1.0]), ArraySpace()
    shifts = [0.3, -1.0, -3.0]
    first_steps = {
        "BiCG": msbicg(space, a.dot, b, shifts, max_matvecs=1, reseed=False).x,
        "MINRES": [minres(space, a.dot, shift, b, 0.0, 1)[0] for shift in shifts],
    }
    figure = Figure((9, 4.4), layout="constrained")
    grid = np.array(np.meshgrid(np.linspace(-0.45, 0.7, 80), np.linspace(-0.1, 1.0, 80)))
    form = np.einsum("ixy,ij,jxy->xy", grid, a, grid) / 2 - np.einsum("i,ixy->xy", b, grid)
    for ax, (name, steps), colour in zip(
        figure.subplots(1, 2), first_steps.items(), ("tab:red", "tab:blue"), strict=True
    ):
        ax.contour(*grid, form, 14, colors="0.8", linestyles="solid", linewidths=0.7)
        for shift, x in zip(shifts, np.real(steps), strict=True):
            r = b - a @ x + shift * x
            ax.annotate(
                "", x + r, x, arrowprops={"arrowstyle": "->", "color": colour, "linewidth": 1.6}
            )
            ax.plot(*x, "o", color=colour)
            ax.annotate(
                f"shift {shift:g}, angle {np.degrees(np.arctan2(r[1], r[0])):.1f}°",
                x,
                (6, -8),
                textcoords="offset points",
                fontsize=8,
            )
        ax.set(
            title=f"{name}: residuals after one step",
            xlabel="$x_1$",
            ylabel="$x_2$",
            aspect="equal",
        )
    return figure


def spectra(folder: Path, results: dict) -> Figure:
    figure = Figure((13, 11.5), layout="constrained")
    axes = figure.subplots(4, 3, height_ratios=(2.2, 1.2, 1.2, 0.9))
    large, cuts, check = results["maps"]["cluster"], results["cuts"], results["resonances"]
    for (top, own, small, error), (panel, omega) in zip(axes.T, CUTS.items(), strict=True):
        result = mpsrixs.load(folder / f"fig3{panel}.nc")
        plot_map(result, top).axvline(omega, color="white", linestyle="--", linewidth=0.8)
        top.set_title(f"({panel}) {large}: {top.get_title()}", fontsize="medium")
        own.plot(
            result["omega_in"],
            result["intensity"][0, 0].interp(omega=omega, method="cubic"),
            "tab:red",
        )
        own.set(title=f"{large}: cut at ω = {omega}", ylabel="intensity")
        if panel == "c":
            lines = [
                f"at {w:.2f}: {e:.0e} of the peak"
                for w, e in zip(check["omega_in"], check["error"], strict=True)
            ]
            own.text(
                0.02,
                0.95,
                "\n".join([f"{large}, XAS only, against BiCGStab", *lines]),
                transform=own.transAxes,
                va="top",
                fontsize=8,
            )
        baseline, ours = (np.array(cuts[panel][method]) for method in ("bicgstab", "msbicg"))
        every = 1 + len(ours) // 60
        small.plot(
            cuts["omega_in"][::every],
            baseline[::every],
            "o",
            markerfacecolor="none",
            label="BiCGStab",
        )
        small.plot(cuts["omega_in"], ours, "tab:red", label="MSBiCG")
        small.set(title=f"{cuts['cluster']}, 3 + 3 electrons: the whole cut", ylabel="intensity")
        error.semilogy(
            cuts["omega_in"], np.abs(ours - baseline) / baseline.max(), "k", linewidth=0.8
        )
        error.axhline(1e-4, color="0.6", linestyle=":")
        error.set(
            title=f"{cuts['cluster']}: difference (dotted: 0.01%)",
            xlabel=INCIDENT,
            ylabel="share of the peak",
            ylim=(1e-11, 1e-3),
        )
    axes[2, 0].legend(frameon=False)
    return figure


def costs(results: dict) -> Figure:
    figure = Figure((12, 10.5), layout="constrained")
    rows = {
        "products with H'": lambda run: run["matvecs_intermediate"],
        "intermediate step (s)": lambda run: run["stages"]["intermediate state"],
        "whole process (s)": lambda run: run["seconds"],
        "peak memory (GiB)": lambda run: run["gib"],
    }
    axes = figure.subplots(len(rows), 3, sharex=True, sharey="row")
    for row, (label, value) in zip(axes, rows.items(), strict=True):
        for ax, panel in zip(row, CUTS, strict=True):
            for method, marker in zip(METHODS, "s^o", strict=True):
                ax.plot(
                    results["counts"],
                    list(map(value, results[panel][method])),
                    marker=marker,
                    label=NAMES[method],
                )
            ax.set(xscale="log", yscale="linear" if "memory" in label else "log")
        row[0].set_ylabel(label)
    axes[-1, 0].set_ylim(bottom=0)
    for top, bottom, name in zip(
        axes[0], axes[-1], ("spin-flip", "spin-conserved", "indirect"), strict=True
    ):
        top.set_title(f"{name}, {results['cluster']}, 3 + 3 electrons")
        bottom.set_xlabel("number of incident energies")
    axes[0, 0].legend(frameon=False)
    return figure


def reseeding(results: dict, cuts: dict) -> Figure:
    figure = Figure((11, 8), layout="constrained")
    omega_in, baseline = results["omega_in"], np.array(cuts["c"]["bicgstab"])
    for (top, middle, bottom), dtype in zip(
        figure.subplots(3, 2, sharex=True, sharey="row").T, ("complex128", "complex64"), strict=True
    ):
        top.plot(
            omega_in[::3], baseline[::3], "o", color="0.5", markerfacecolor="none", label="BiCGStab"
        )
        for name, style in (
            ("fixed seed at 0", "-"),
            ("fixed seed at -4", ":"),
            ("reseeding from -4", "--"),
        ):
            run = results[f"{name}, {dtype}"]
            top.plot(
                omega_in,
                run["cut"],
                style,
                label=f"{name}: {len(run['seeds'])} seed(s), {run['matvecs']} products",
            )
            middle.semilogy(omega_in, np.abs(run["cut"] - baseline) / baseline.max(), style)
            bottom.semilogy(omega_in, run["residuals"], style)
        bottom.axhline(run["rtol"], color="0.6", linestyle=":")
        top.set(
            title=f"{results['cluster']}, indirect, ω = {CUTS['c']}, {dtype}",
            ylabel="intensity",
            ylim=(0, 1.5 * baseline.max()),
        )
        top.legend(frameon=False, fontsize=8, loc="upper left")
        middle.set_ylabel("difference, share of the peak")
        bottom.set(xlabel=INCIDENT, ylabel="true residual (dotted: target)")
    return figure
