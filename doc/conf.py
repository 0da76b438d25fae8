import os

from sk_bsde import __version__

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
