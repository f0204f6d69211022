"""Compile the frame path's kernels once, so that the tests' many processes do not each do so at the same time."""

from phasord.daemon._compiling import compiling
from phasord.daemon._loading import load_site
from phasord.daemon._pipeline import Pipeline
from tests.support.data import KUNDUR_SITE

if __name__ == "__main__":
    site = load_site(KUNDUR_SITE / "phasord.toml")
    with compiling(site.path, print):
        Pipeline(site, lambda topic, message: None, lambda alarm: None, topics=()).warm_up()
