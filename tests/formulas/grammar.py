"""Random formulas, each written for us and for R, and the untidy tables that they meet.

`python -m formulas.grammar`, from `tests` with `Rscript` on the path, stores R's answers.
"""

import gzip
import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parent.parent / "data"
ANSWERS, COUNT, N = DATA / "formula_sweep.json.gz", 400, 72

# In a formula, $x stands for the column x, however a table names it.
ODD_NAMES = {"x": "CD4+", "z": "CD4-", "y": "yield", "w": "I", "f": "C", "h": "body mass"}
ODD_NAMES |= {"k": "np", "g": "Subject.id", "b": "class", "s": "lambda"}
ODD_LEVELS = {"a": "__other__", "b": "B:b", "c": "été [1]", "u": "T.x", "v": "`"}

# Ours, and R's where it differs. A # stands for an expression that gives numbers.
LEFT = ["$y", "$y", "$y - $z", "$y^2", "log($y)", "$y / $x", "-$y + 100", "($y - $w) / 2 * 3"]
LEFT += ["$y - ($z > 0)", "scale($y)", "sqrt($y) + #"]
COLUMNS = ["$x", "$z", "$w"]
TRANSFORMS = [
    ("center(#)", "drop(scale(#, scale = FALSE))"),
    ("scale(#)", "drop(scale(#))"),
    ("I(#^2)",),
    ("I(# * $z - 1)",),
    ("np.exp(# / 20)", "exp(# / 20)"),
    ("log(abs(#) + 1)",),
    ("np.where(# > 1.05, #, 0)", "ifelse(# > 1.05, #, 0)"),
    ("np.maximum(#, 1)", "pmax(#, 1)"),
    ("I((# > 1.05) + ($z > 0))",),
    ("I($b * #)",),
]
NUMBERS = [
    ("$x.shift(1)", "shift($x)"),
    ("lag($z)", "shift($z)"),
    ("I($x - $x.mean())", "I($x - mean($x, na.rm = TRUE))"),
    ("$z.fillna(0)", "ifelse(is.na($z), 0, $z)"),
    ("np.log($z + 1.0005)", "log($z + 1.0005)"),
    ("I($g %% 2)",),
    ("$x.groupby($h).shift(1)", "ave($x, $h, FUN = shift)"),
    ("pd.cut($x, [0, 3, 6, 11]).cat.codes", "I(as.integer(cut($x, c(0, 3, 6, 11))) - 1)"),
    ("np.nansum([$x, $z], axis=0)", "rowSums(cbind($x, $z), na.rm = TRUE)"),
    ("log($x, 2)",),
]
WIDE = [("poly($w, 2)",), ("bs($x, df=4)",), ("poly($x, 2, raw=True)", "cbind($x, $x^2)")]
FACTORS = [
    *[("$f",), ("$h",), ("$b",)] * 3,
    ("C($k)", "factor($k)"),
    ("factor($k)",),
    ("C($f, contr.sum)", "factor($f)"),
    ("I(# > 1.05)",),
    ("I(($x > 4) & ($z < 0.5))",),
    ("I($z.shift(1) > 0)", "I(shift($z) > 0)"),
    ("C(pd.cut($x, [0, 3, 6, 8]))", "cut($x, c(0, 3, 6, 8))"),
    ("pd.cut($w, [0, 1, 4])", "cut($w, c(0, 1, 4))"),
    ("$k.isin([1, 3])", "I($k %in% c(1, 3))"),
    ("$x.between(3, 6)", "I($x >= 3 & $x <= 6)"),
    ("np.where($z > 0, 'up', 'down')", "ifelse($z > 0, 'up', 'down')"),
]
# The letters stand for variables.
SHAPES = ["A", "A + B", "A * B", "A:B", "A / B", "A %in% B", "(A + B)^2", "(A + B + D)^2 - A:B"]
SHAPES += ["A * B - A", "(A + B):D", "A + A:B", "(A - 1) + B", "0 + A * B", "A + B - 1", "-1 + A:B"]
SHAPES += [
    "A * (B + D)",
    "(A + B) / D",
    "A + B + D - B",
    "A:B + A:D",
    "A + (B + 0) + 1",
    "1",
    "0 + A",
]
SHAPES += ["A + B %in% A", "A:A + B", "B:A + A * B", "A - 0", "(A + B) %in% D", "A * B * $h"]
RANDOM = ["(1 | $g)", "(A | $g)", "(0 + A | $g)", "($w || $g)", "(1 | $g/$k)", "(1 | $g:$h)"]
RANDOM += ["(1 | $g) + (1 | $s)", "(A - 1 | $s) + (1 | $g)", "(1 + $x + $w || $s)"]


def table(number):
    """The first has no gap. Others have gaps, and the last two an empty cell and a lost level."""
    rng = np.random.default_rng(number)
    d = pd.DataFrame(
        {"x": rng.uniform(1, 10, N), "z": rng.normal(size=N), "w": rng.gamma(2, size=N)}
    )
    d = d.assign(y=rng.uniform(5, 20, N)).round(3)
    d["f"], d["h"] = rng.choice(list("abc"), N), rng.choice(list("uv"), N)
    d["b"], d["k"] = rng.random(N) < 0.5, rng.integers(1, 4, N)
    d["g"], d["s"] = np.arange(N) // 12 + 8, rng.choice(list("pqrst"), N)
    d = d.astype({"b": object, "f": object, "h": object, "s": object})
    for name in "yxzfbkgs" if number else "":
        d[name] = d[name].mask(rng.random(N) < (0.1 if name == "y" else 0.03))
    if number >= 2:
        d["y"] = d.y.mask((d.f == "c") & (d.h == "v") if number == 2 else d.f == "a")
    return d


def _pick(rng, choices):
    choice = choices[rng.integers(len(choices))]
    choice = (choice,) if isinstance(choice, str) else choice
    ours, theirs = choice[0], choice[-1]
    if "#" in ours:
        inner = _number(rng)
        ours, theirs = ours.replace("#", inner[0]), theirs.replace("#", inner[1])
    return ours, theirs


def _number(rng):
    return _pick(rng, [COLUMNS, TRANSFORMS, NUMBERS][rng.choice(3, p=[0.55, 0.33, 0.12])])


def _variable(rng):
    kind = rng.choice(3, p=[0.45, 0.5, 0.05])
    return _pick(rng, [FACTORS, WIDE][kind - 1]) if kind else _number(rng)


def _filled(rng, shape):
    """With variables that are distinct in R's spelling too."""
    variables = [_variable(rng) for _ in range(3)]
    if len({theirs for _, theirs in variables}) < 3:
        return _filled(rng, shape)
    by_letter = dict(zip("ABD", variables, strict=True))
    return [re.sub("[ABD]", lambda m, i=i: by_letter[m[0]][i], shape) for i in (0, 1)]


def formula(number):
    """Ours and R's, with placeholders for the columns."""
    rng = np.random.default_rng([1, number])
    left, parts = _pick(rng, LEFT), [_filled(rng, SHAPES[number % len(SHAPES)])]
    if rng.random() < 0.2:
        parts.append([f"offset({text})" for text in _number(rng)])
    if rng.random() < 0.4:
        parts.insert(rng.integers(len(parts) + 1), _filled(rng, RANDOM[rng.integers(len(RANDOM))]))
    return [f"{left[i]} ~ {' + '.join(part[i] for part in parts)}" for i in (0, 1)]


def spelled(text, names=None):
    """A name that is no identifier goes in backticks. Keywords and dots need none."""

    def name(found):
        name = (names or {}).get(found[1], found[1])
        is_ambiguous = name == "np" and text.startswith(".isin", found.end())  # NumPy has one too
        return name if re.fullmatch(r"[\w.]+", name) and not is_ambiguous else f"`{name}`"

    return re.sub(r"\$(\w)", name, text)


def store_answers():
    tables = [json.loads(table(i).to_json(orient="records")) for i in range(4)]
    problems = [{"formula": spelled(formula(i)[1]), "table": i // 7 % 4 + 1} for i in range(COUNT)]
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder) / "given.json", Path(folder) / "found.json"
        given.write_text(json.dumps({"tables": tables, "problems": problems}))
        subprocess.run(["Rscript", DATA / "formula_sweep.R", given, found], check=True)
        ANSWERS.write_bytes(gzip.compress(found.read_bytes(), mtime=0))


if __name__ == "__main__":
    store_answers()
