"""The report: what it says, for every kind of model, and what a browser makes of it."""

import base64
import html
import os
import re
import shutil
import subprocess
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from drawing import booted, counts, fitted, quietly
from matplotlib import pyplot as plt

import marss
from marss.analysis.estimators import maximum_likelihood, quick
from marss.display.report import page
from marss.display.text.community import METRIC_NAMES
from marss.display.text.sections import number

MARKUP = ('<img src=x onerror="document.title=1">', "</table><script>$a$ & 鱸--></script>")


class Page(HTMLParser):
    """The tags, the text of each section, and the rows of its tables by their first cell."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self._in, self._row = [], {"": ""}, {}, "", None
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "section":
            self._in = dict(attrs)["id"]
            self.text[self._in] = ""
        self._row = [] if tag == "tr" else self._row

    def handle_endtag(self, tag):
        if tag == "tr":
            self.rows.setdefault((self._in, self._row[0]), self._row[1:])
            self._row = None

    def handle_data(self, data):
        self.text[self._in] += data
        if self._row is not None:
            self._row.append(data)

    @property
    def figures(self):
        return {attrs["alt"]: attrs["src"] for tag, attrs in self.tags if tag == "img"}


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Write and read a report. Its figures are made but not rendered, which is the slow part."""
    monkeypatch.setattr(page, "_svg", lambda drawing: b"")
    return lambda fit, **options: Page(quietly(fit.report, tmp_path / "r.html", **options))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A real report on series whose names are markup, made in a dark style."""
    path = tmp_path_factory.mktemp("report") / "report.html"
    with plt.style.context("dark_background"):
        before = dict(mpl.rcParams.copy().items())
        quietly(fitted(MARKUP).report, path, bootstrap=20, title=MARKUP[1])
        assert dict(mpl.rcParams.copy().items()) == before and not plt.get_fignums()
    return path


def test_the_page_has_the_fits_own_numbers(report):
    found = report(fitted(), bootstrap=booted())
    assert list(found.text)[1] == "warnings"
    assert "xt = B xt−1 + wt" in found.text["model"] and "yt = xt + A + vt" in found.text["model"]
    assert found.rows["model", "R"][1:] == ["diagonal and equal", "1"]
    assert "Took natural logs." in found.text["data"]
    assert found.rows["data", "Algae"][:3] == ["87", "3%", "1990-01-01"]

    def cell(estimate, lower, upper):
        return f"{number(estimate)}\n({number(lower)} to {number(upper)})"

    limits = ["estimate", "lower", "upper"]
    effect = booted().coef().loc["B.(Daphnia,Algae)", limits]
    assert found.rows["interactions", "Daphnia"][0] == cell(*effect)
    metrics = booted().stability().sel(statistic=limits)
    assert found.rows["stationary-covariance", "Perch"][1] == cell(*metrics.omega.values[:, 2, 1])
    for key, (name, _) in METRIC_NAMES.items():
        estimate, lower, upper = map(number, metrics[key].values)
        *numbers, sentence = found.rows["stability", name]
        assert numbers == [estimate, f"{lower} to {upper}"] and sentence.endswith(".")
    assert f"{metrics.return_rate_mean[0]:.0%}" in found.rows["stability", "return rate"][2]
    pvalue = fitted().residuals().ljung_box_pvalue.values[0]
    assert found.rows["diagnostics", "Algae"][0] == f"{pvalue:.3f}"
    assert f"marss {marss.__version__}" in found.text["versions-and-seed"]
    assert "Seed: 1." in found.text["versions-and-seed"]


def test_the_default_intervals_are_a_bootstrap_with_seed_zero(report):
    fit = fitted(("Algae",))
    found = report(fit)
    limits = fit.bootstrap(1000, seed=0).stability().reactivity.sel(statistic=["lower", "upper"])
    assert found.rows["stability", "reactivity"][1] == " to ".join(map(number, limits.values))
    assert "Seed: 0." in found.text["versions-and-seed"]


def test_a_model_too_large_to_bootstrap_says_so(report, monkeypatch):
    monkeypatch.setattr(quick, "_BUDGETS", {1000: 0})
    found = report(fitted())
    assert "normal approximation" in found.text["warnings"]
    assert "approximate 95% intervals" in found.text["stability"]
    drawn = marss.Bootstrap(quick.quick_bootstrap(fitted()._estimates, None, 0)[0]).coef()["se"]
    np.testing.assert_allclose(drawn[:9], quietly(fitted().coef)["se"][:9], rtol=0.15)
    monkeypatch.setattr(maximum_likelihood, "_ERRORS_BUDGET", 0)
    found = report(quietly(marss.fit, logs()))
    assert "no intervals for stability" in found.text["warnings"]
    assert found.rows["stability", "reactivity"][1] == "no interval"


@cache
def logs():
    return np.log(counts(("a", "b"), 50))


def drifting():
    B = np.array([[["early", 0], [0, "b"]]] * 25 + [[["late", 0], [0, "b"]]] * 25, object)
    return marss.fit(logs(), marss.Model(B=B))


def growing():
    noise = np.random.default_rng(0).normal(0, 0.1, 40)
    return marss.fit_var(1.1 ** np.arange(40) + noise)


def seasonal():
    return marss.fit(logs() + 3 * np.sign(np.sin(np.arange(50) * np.pi / 3 + 0.1))[:, None])


@pytest.mark.parametrize(
    ("make", "section", "words"),
    [
        (lambda: marss.fit(logs(), marss.Model(B="identity", U="equal")), "model", "= xt−1 + U +"),
        (lambda: marss.fit(logs(), marss.Model(B="identity")), "interactions", "random walks"),
        (drifting, "interactions", "B changes with time"),
        (lambda: marss.fit(logs(), marss.Model(lags=2), np.arange(50)), "model", "B2 xt−2 + C ct"),
        (lambda: marss.dfa(logs(), 1), "through-time", "Loadings"),
        (lambda: marss.fit(logs(), max_iter=1), "warnings", "converge"),
        (lambda: marss.fit_var(logs(), 0), "model", "yt = U + wt"),
        (growing, "stationary-covariance", "there is no Ω"),
        (seasonal, "warnings", "are autocorrelated"),
        (lambda: marss.fit(logs()).apply(logs()[30:]), "model", "fixed"),
    ],
)
def test_every_kind_of_model(report, make, section, words):
    fit = quietly(make)
    found = report(fit, bootstrap=5)
    assert words in found.text[section]
    assert all(warning in found.text["warnings"] for warning in fit.warnings)
    assert {"The data", "Residuals"} <= set(found.figures)
    assert not re.search(r"\bnan\b|\binf\b|no figure", " ".join(found.text.values()))


def test_a_search_is_reported_with_its_caution(report):
    search = quietly(marss.select_interactions, logs(), method="least-squares")
    found = report(search.best, selection=search, bootstrap=0)
    assert "same data" in found.text["warnings"] and "best web" in found.text["search-for-links"]
    with pytest.raises(marss.ModelError, match="search that gave this fit"):
        report(fitted(), selection=search)


def test_the_page_stands_alone_and_names_stay_text(whole):
    found = Page(whole)
    assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in found.tags}
    for _, attrs in found.tags:
        assert attrs.get("src", "data:").startswith("data:") and attrs.get("href", "#")[0] == "#"
        assert not any(name.startswith("on") for name in attrs)
    assert all(("data", name) in found.rows for name in MARKUP)
    assert len(found.figures) == 9
    for source in found.figures.values():
        svg = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert not any(node.tag.endswith(("script", "img")) for node in svg.iter())
    picture = base64.b64decode(found.figures["The data"].partition(",")[2])
    assert MARKUP[1] in ElementTree.fromstring(picture).itertext()
    assert b"fill: #ffffff" in picture


def test_a_failure_leaves_the_old_file(report, tmp_path, monkeypatch):
    (old := tmp_path / "r.html").write_text("old")
    (table := tmp_path / "counts.csv").write_text("year,a\n")
    for path, message in ((table, "would be lost"), (old / "r.html", "folder"), (3, "name a file")):
        with pytest.raises(marss.DataError, match=message):
            fitted().report(path)
    with pytest.raises(marss.ModelError, match="another fit"):
        report(fitted(seed=5), bootstrap=booted())

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(marss.DataError, match="No space"):
        report(fitted(("Algae",)), bootstrap=0)
    assert {path.read_text() for path in tmp_path.iterdir()} == {"old", "year,a\n"}


PROBE = """<iframe src="report.html" style="width: 420px; height: 900px"></iframe><pre></pre>
<script>onload = () => {
  const page = frames[0].document, images = [...page.images];
  document.querySelector("pre").textContent = [
    page.title, images.length, images.filter(image => image.naturalWidth > 100).length,
    page.scripts.length, page.querySelector("h2").textContent,
    page.documentElement.scrollWidth <= page.documentElement.clientWidth,
    frames[0].getComputedStyle(page.querySelector("table")).borderCollapse,
  ].join("|");
}</script>"""


def test_in_a_browser(whole, tmp_path):
    """Every figure decodes, the style applies, nothing runs, and a narrow screen holds the page."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    (probe := whole.with_name("probe.html")).write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180).stdout
    seen = html.unescape(re.search(r"<pre>(.*)</pre>", shown)[1]).split("|")
    assert seen == [MARKUP[1], "9", "9", "0", "Warnings", "true", "collapse"]
