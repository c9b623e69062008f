"""A benchmark's tables: published figures, and other people's text."""

import csv
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from ibau_lightning import InputError
from ibau_lightning.bench.comparison import read_results, table
from ibau_lightning.bench.plan import read_plan
from ibau_lightning.bench.plots import _label
from ibau_lightning.bench.published import paper_form, published_columns
from ibau_lightning.bench.results import write_tables
from tests.bench.test_bench import write_plan

RUN = {"attack": "a", "defense": "d", "outcome": "completed", "seconds": 1}
RUN |= {"acc_before": 0.9, "acc": 0.8, "asr_paper_before": 1, "asr": 0.1, "asr_paper": 0.19}
HOSTILE = r"a|b\| `c` $\lamda$ <img src=x> [l](u) *d* _e_ ~~f~~ &amp; " + "\x1b[2J\u202e"
SHOWN = HOSTILE[:-5] + r"\x1b[2J\u202e"


def rendered_cells(text):
    """What a reader sees in each cell, with markup such as emphasis or HTML left out."""
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    cells = (token.children for token in tokens if token.type == "inline")
    return ["".join(part.content for part in cell if part.type == "text") for cell in cells]


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "-2+3", "'=1"])
def test_no_text_is_a_formula_in_results_csv_and_all_of_it_reads_back(text):
    write_tables(Path(), [RUN | {"note": text, "error": text, "split": text, "excess": -0.5}])
    (cells,) = csv.DictReader(Path("results.csv").read_text().splitlines())
    assert {cells[key] for key in ("note", "error", "split")} == {"'" + text}
    (row,) = read_results("results.csv")
    assert row["note"] == text and cells["excess"] == "-0.5"


def test_names_and_notes_stay_text_in_tables_and_plots():
    columns = ("attack", "defense", "note", "outcome", "split")
    write_tables(Path(), [RUN | dict.fromkeys(columns, HOSTILE) | {"7": "not a trigger"}])
    cells = rendered_cells(table("results.csv", "out"))
    assert cells.count(SHOWN) == 3 and cells[-3].endswith(SHOWN.replace("_e_ ", "e "))
    text = Path("results.md").read_text(encoding="utf-8")
    assert SHOWN in rendered_cells(text) and all(map(str.isprintable, text.splitlines()))
    assert _label("_$x$\n") == r" _\$x\$\n" and len(_label("x" * 1000)) == 40


def test_published_figures_stand_beside_the_papers_form_of_asr(files):
    figures = {"before": {"asr_paper": 0.9828}, "ibau": {"acc": 0.8335, "asr_paper": 0.123}}
    write_plan(published={"badnets": figures})
    published = read_plan("plan.yaml", Path("out")).published
    rows = [
        RUN | {"defense": name} | published_columns(published, "badnets", name)
        for name in ("ibau", "other")
    ]
    assert paper_form(rows).splitlines()[3:] == [
        "| a | no defence | 90.00 |  | 100.00 | 98.28 |",
        "| a | ibau | 80.00 | 83.35 | 19.00 | 12.30 |",
        "| a | other | 80.00 |  | 19.00 |  |",
    ]
    write_tables(Path(), rows)
    assert table("results.csv", "out").endswith(paper_form(rows))


@pytest.mark.parametrize(
    ("published", "message"),
    [
        ({"badnet": {}}, "unknown key 'badnet'"),
        ({"badnets": {"nad": {}}}, "unknown key 'nad'"),
        ({"badnets": {"ibau": {"asr": 0.1}}}, "unknown key 'asr'"),
        ({"badnets": {"ibau": {"acc": 83.35}}}, "fraction"),
    ],
)
def test_a_published_figure_that_fits_no_row_is_refused(files, published, message):
    write_plan(published=published)
    with pytest.raises(InputError, match=message):
        read_plan("plan.yaml", Path("out"))
