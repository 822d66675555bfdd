"""Results as Markdown, and their place in docs/performance.md."""

START, END = "<!-- `python -m benchmarks` writes from here -->", "<!-- to here -->"
_SCALES = {
    "s": [(1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")],
    "B": [(2**20, "MiB"), (1, "B")],
}


def amount(value, unit):
    scales = _SCALES.get(unit, [(1, unit)])
    size, name = next((scale for scale in scales if value >= scale[0]), scales[-1])
    return f"{_three_digits(value / size)} {name}"


def ratio(result):
    """In the words of its target, or else in those that give a number above 1."""
    if result.unit == "s" and (result.target.most if result.target else result.ratio) < 1:
        return f"{_three_digits(1 / result.ratio)}× as fast"
    if result.unit == "instructions":
        return f"{result.ratio:.3f}×"
    return f"{_three_digits(result.ratio)}×" if result.ratio >= 0.1 else f"{result.ratio:.2g}×"


def tables(sections):
    """`sections` has a list of results for each heading."""
    judged = [r.met for results in sections.values() for r in results if r.target]
    lines = [f"{sum(judged)} of {len(judged)} targets are met."] if judged else []
    for heading, results in sections.items():
        lines += ["", f"### {heading}", ""]
        lines += ["| job | this package | beside | which takes | ratio | target | |"]
        lines += ["|---|--:|---|--:|--:|---|---|", *map(_row, results)]
    return "\n".join(lines)


def replace_results(page, results):
    before, _, rest = page.partition(START)
    _, end, after = rest.partition(END)
    if not end:
        raise ValueError(f"the page has lost its markers, {START} and {END}")
    return f"{before}{START}\n\n{results}\n\n{END}{after}"


def _row(result):
    cells = [result.job, amount(result.ours, result.unit)]
    if result.beside:
        cells += [result.beside, amount(result.theirs, result.unit), ratio(result)]
    if result.target:
        cells += [result.target.text, "met" if result.met else "**missed**"]
    return f"| {' | '.join(cells + [''] * (7 - len(cells)))} |"


def _three_digits(number):
    return f"{number:,.{0 if number >= 100 else 1 if number >= 10 else 2}f}"
