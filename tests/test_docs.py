import re
import runpy

from helpers import ROOT


def test_parameter_tables_are_current():
    for path, text in runpy.run_path(ROOT / "docs" / "write_parameters.py")["pages"]().items():
        assert path.read_text("utf-8") == text, "run: python docs/write_parameters.py"


def test_links_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert links and [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
