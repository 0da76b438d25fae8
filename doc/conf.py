import os

from docutils.parsers.rst.directives.tables import CSVTable

from sk_bsde import __version__
from sk_bsde.solvers._registry import feature_table

project = "sk_bsde"
release = __version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1100px", "description": "Semilinear PDEs and BSDEs"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"(paper_studies|solve_hjb)\.py",
    "abort_on_example_error": True,
    "download_all_examples": False,
}
doctest_global_setup = "import os, tempfile; home = os.getcwd(); os.chdir(tempfile.mkdtemp())"
doctest_global_cleanup = "os.chdir(home)"
os.environ.setdefault("MPLBACKEND", "Agg")


class FeatureTable(CSVTable):
    """Which solver supports which feature, from what the solvers declare."""

    def get_csv_data(self):
        return [",".join(row) for row in feature_table()], self.state.document["source"]

    def run(self):
        self.options["header-rows"] = 1
        return super().run()


def setup(app):
    app.add_directive("feature-table", FeatureTable)
