import re

import pytest

from tests import examples
from tests.examples import (
    PAGES,
    format_output,
    is_same_output,
    parse_popsim_arguments,
    read_examples,
    run_page,
)
from tests.surface import parse_command_line

PAGE_TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
SLOW_PAGES = re.compile(
    "abc|check-model|conditioning|export|^genomes|inheritance|king|relatives|replicates|results|"
    "selection"
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.long) if SLOW_PAGES.search(page) else page
        for page in PAGES
        if any(example.is_runnable for example in read_examples(page))
    ],
)
def test_examples_print_their_expected_output(page):
    for example, output in run_page(page).items():
        if example.expected_output is not None and not is_same_output(
            output, example.expected_output
        ):
            hint = f"{example} is stale, and `make examples` rewrites it"
            assert format_output(output, example.expected_output) == example.expected_output, hint


def test_examples_that_are_not_run_parse():
    skipped = [
        example for page in PAGES for example in read_examples(page) if not example.is_runnable
    ]
    assert skipped
    for example in skipped:
        assert example.expected_output is None or example.directive, (
            f"{example} shows output that nothing checks"
        )
        if example.language == "python":
            compile(example.code, str(example), "exec")
        elif example.language == "sh":
            for arguments in filter(None, map(parse_popsim_arguments, example.commands)):
                parse_command_line(arguments)


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("selfing.md", "selfing-plant.yaml"),
        ("selfing.md", "arabidopsis.yaml"),
        ("experiments.md", "first-experiment.toml"),
        ("abc.md", "selfing-abc.toml"),
    ],
)
def test_example_file_matches_its_copy_in_runs(page, name):
    (code,) = (
        example.code for example in read_examples(page) if example.directive == f"file: {name}"
    )
    assert (examples.ROOT / "runs" / name).read_text(encoding="utf-8").endswith(code)


def test_stale_output_is_found_and_rewritten(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    monkeypatch.setitem(PAGES, page.name, page)
    text = "```python\nprint(0.25, 'a\\nb\\nc')\n```\n\n```text\n{} a\n...\n```\n\nMore.\n"
    page.write_text(text.format(0.26))
    assert [examples.refresh_page(page.name) for _ in range(2)] == [1, 0]
    assert page.read_text() == text.format(0.25)

    page.write_text("```sh\npopsim exact -N 1\n```\n")
    with pytest.raises(AssertionError, match=r"exit statuses \[2\]"):
        run_page(page.name)


@pytest.mark.parametrize("page", PAGE_TEXTS)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGE_TEXTS[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGE_TEXTS[path.name], re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]
