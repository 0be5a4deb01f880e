"""Our distance from fits by lme4, lmerTest and nlme.

With `Rscript` on the path, `python tests/r_models.py` prints it for those packages' data sets.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jax_bqr as bqr

SCRIPT = Path(__file__).parent / "data" / "mixed_models.R"


def covariance_of(record):
    if "ar" in record:
        return bqr.ARMA(
            0 * np.array(record["ar"]), 0 * np.array(record["ma"]), groups=record["groups"]
        )
    terms = []
    for term in record["terms"]:
        Z, groups = np.array(term["Z"], float), term["groups"]
        if (Z == 1).all():
            terms.append(bqr.RandomIntercept(0.0, groups=groups))
        else:
            terms.append(bqr.RandomEffects(np.zeros((Z.shape[1],) * 2), Z, groups=groups))
    return terms[0] if len(terms) == 1 else bqr.VarianceComponents(terms)


def distances(record):
    """Of the likelihood; of coef and effects, in standard errors and deviations; else relative."""
    X, y = np.array(record["X"], float), np.array(record["y"], float)
    method, mask = "reml" if record["reml"] else "ml", record.get("kept")
    out = bqr.fit_covariance(X, y, covariance_of(record), method=method, mask=mask)
    out = jax.tree.map(np.asarray, out)
    assert out.converged and out.identified
    fit = out.fit
    # lme4's maximum-likelihood scale divides by n.
    factor = 1 if record["reml"] else fit.df_resid / len(y)

    def apart(ours, theirs, unit):
        return float(
            np.max(abs(np.asarray(ours).reshape(np.shape(theirs)) - theirs) / np.asarray(unit))
        )

    found = {
        "likelihood": apart(fit.reml_loglik if record["reml"] else fit.loglik, record["loglik"], 1),
        "coef": apart(fit.coef, record["coef"], fit.stderr),
        "stderr": apart(fit.stderr * factor**0.5, record["stderr"], fit.stderr),
    }
    if "ar" in record:
        ours = np.r_[out.covariance.ar, out.covariance.ma]
        return found | {"params": apart(ours, record["ar"] + record["ma"], 1)}
    assert out.singular == record["singular"]
    parts = list(
        zip(*map(jax.tree.leaves, (out.params, out.effects)), record["terms"], strict=True)
    )
    joint = out.test(np.array(record["contrasts"]))
    return found | {
        "params": max(apart(p, t["between"], 1 + np.abs(p).max()) for p, _, t in parts),
        "effects": max(apart(e, t["effects"], fit.scale**0.5) for _, e, t in parts),
        "df": max(apart(out.df, record["df"], out.df), apart(joint.df, record["F_df"], joint.df)),
        "F": apart(joint.statistic / factor, record["F"], record["F"]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.NamedTemporaryFile() as file:
        subprocess.run(["Rscript", SCRIPT, "datasets", file.name], check=True)
        records = json.loads(Path(file.name).read_text())
    for name, record in records.items():
        print(f"{name:36}", *(f"{k} {v:.0e}" for k, v in distances(record).items()), flush=True)
