import numpy as np
import pytest

import spvmp


def test_the_summary_says_what_was_fitted(waves):
    frame = waves.assign(yes=np.where(waves.yes, "won", "lost"), z=waves.z.mask(waves.index < 3))
    text = str(spvmp.fit("yes ~ z + s(x) + (1 | g)", frame, "probit").summary(level=0.9))
    for words in (
        "597 used, 3 dropped",
        "success is yes = won",
        "g (20)",
        "converged in",
        "5%",
        "edf",
        "sd(Intercept | g)",
    ):
        assert words in text


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1, 1e6, 1e14])
def test_the_numbers_keep_their_digits_in_any_unit(line, unit):
    fit = spvmp.fit("y ~ x", line.assign(y=line.y * unit))
    (printed,) = (row.split()[1:] for row in str(fit.summary()).splitlines() if row.startswith("x "))
    expected = fit.parameters().loc["x"]
    assert [float(cell) for cell in printed] == pytest.approx(expected.tolist(), abs=0.01 * expected["sd"])


def test_names_stay_text_in_a_notebook(waves):
    frame = waves.assign(f=waves.f.map({"a": "$x$", "b": "<b>bold"})).rename(columns={"z": "<i>"})
    page = spvmp.fit("y ~ `<i>` + f", frame)._repr_html_()
    assert "<i>" not in page and "<b>bold" not in page
    assert "&lt;b&gt;bold" in page
    assert "tex2jax_ignore" in page
