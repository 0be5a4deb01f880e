"""The distance of `means`, `contrasts`, `residuals` and `variance_by` from emmeans and nlme.

With `Rscript` on the path, `python tests/r_means.py` prints it for those packages' data sets.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from r_formulas import apart

import jax_bqr as bqr

SCRIPT = Path(__file__).parent / "data" / "means.R"


def distances(record, compares=True):
    table, by_level = pd.DataFrame(record["table"]), record.get("variance_by")
    options = {"method": "reml" if record["reml"] else "ml"}
    if record.get("series"):
        options["correlation"] = bqr.AR1(0.0, times="step", groups=record["series"])
    fit = bqr.fit_formula(record["formula"], table, variance_by=by_level, **options)
    factor, grid = record["factor"], {"by": record["by"], "at": record["at"]}
    means, deviation = fit.means(factor, **grid), fit.variances().sd.iloc[-1]
    tables = [(means, record["means"]), (fit.contrasts(factor, **grid), record["holm"])]
    if not by_level:
        first = means.index.get_level_values(factor)[0]
        tables.append((fit.contrasts(factor, adjust="tukey", **grid), record["tukey"]))
        tables.append((fit.contrasts(factor, reference=first, **grid), record["first"]))

    found = {"residuals": apart(fit.residuals()[fit.mask], record["residuals"], deviation)}
    for ours, theirs in tables:
        theirs = pd.DataFrame(np.array(theirs, float).reshape(ours.shape), columns=ours.columns)
        width = theirs.upper - theirs.lower
        units = {
            "estimate": theirs.stderr,
            "p": theirs.get("p", 0) + 0.01,
            "lower": width,
            "upper": width,
        }
        for name in ["estimate", "stderr"] if by_level else ours.columns.drop("t", errors="ignore"):
            found[name] = max(found.get(name, 0), apart(ours[name], theirs[name], units.get(name)))
    if by_level:
        found["variances"] = apart(fit.variances().variance, record["variances"])
    if by_level and compares:
        compared = bqr.compare(fit, bqr.fit_formula(record["formula"], table, **options)).iloc[1]
        assert np.isfinite(compared.p)
        found["comparison"] = apart(compared[["aic", "chi2", "df"]], record["comparison"])
    return found


if __name__ == "__main__":
    with tempfile.NamedTemporaryFile() as file:
        subprocess.run(["Rscript", SCRIPT, "datasets", file.name], check=True)
        records = json.loads(Path(file.name).read_text())
    for x64 in True, False:
        with jax.enable_x64(x64):
            table = pd.DataFrame({name: distances(record) for name, record in records.items()}).T
        text = table.to_string(float_format="{:.0e}".format, na_rep="")
        print(f"\nfloat{64 if x64 else 32}\n{text}", flush=True)
