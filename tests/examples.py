"""Run the examples of the README and the manual, and compare the output that they show.

`python -m tests.examples [PAGE…]` rewrites that output. CONTRIBUTING.md says how to mark examples.
"""

import contextlib
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from popsim import cli

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}

_BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>.*) -->\n)?```(?P<language>\S*)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<shown>(?s:.*?))^```\n)?",
    re.MULTILINE,
)
# These depend on the cache and on the machine's speed.
_PROGRESS_MESSAGE = re.compile(
    r"^(Compiling for|The .* will take|.* so far, of a).*\n", re.MULTILINE
)
# A file holds a timestamp and the libraries' versions, so its size varies.
_FILE_SIZE = re.compile(r"\b[\d.,]+ (bytes|kB|MB)\b")
_DECIMAL = re.compile(r"(\d+\.\d+(?:e[-+]?\d+)?)")
# A shell block that calls anything else, such as make or pip, is never run.
_PROGRAMS = {"popsim", "awk", "bcftools", "cat", "grep", "h5dump", "head", "plink1.9", "plink2"}


class MissingProgramError(Exception):
    """An example needs another program, which this machine lacks."""


@dataclass(frozen=True)
class Example:
    page: str
    line: int
    directive: str
    language: str
    code: str
    expected_output: str | None
    output_span: tuple[int, int]

    def __str__(self):
        return f"{self.page}, line {self.line}"

    @property
    def is_runnable(self):
        if self.directive == "not run":
            return False
        if self.language == "sh":
            return all(command.split()[0] in _PROGRAMS for command in self.commands)
        return self.language in ("python", "r")

    @property
    def commands(self):
        lines = self.code.replace("\\\n", " ").splitlines()
        return [line for line in lines if line.strip() and not line.startswith("#")]


def read_examples(page):
    text = PAGES[page].read_text(encoding="utf-8")
    return [
        Example(
            page,
            text.count("\n", 0, match.start("code")) + 1,
            match["mark"] or "",
            *match.group("language", "code", "shown"),
            match.span("shown"),
        )
        for match in _BLOCK.finditer(text)
    ]


def read_python_code(page):
    """Return the page's Python examples as one program."""
    return "\n".join(
        example.code
        for example in read_examples(page)
        if example.language == "python" and example.is_runnable
    )


def parse_popsim_arguments(command):
    """Return the arguments if this is a popsim command, and otherwise None."""
    program, *arguments = shlex.split(command, comments=True)
    return arguments if program == "popsim" else None


def run_page(page):
    """Return each example's output. They share a temporary directory and a Python namespace."""
    outputs, namespace = {}, {}
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        for example in read_examples(page):
            if example.directive.startswith("file: "):
                Path(example.directive.removeprefix("file: ")).write_text(
                    example.code, encoding="utf-8"
                )
            elif example.is_runnable:
                with contextlib.suppress(MissingProgramError):
                    outputs[example] = _PROGRESS_MESSAGE.sub("", _run_example(example, namespace))
    return outputs


def _run_example(example, namespace):
    if example.directive.startswith("needs: ") and not shutil.which(example.directive.split()[1]):
        raise MissingProgramError
    with contextlib.redirect_stdout(io.StringIO()) as output:
        if example.language == "python":
            exec(compile("\n" * (example.line - 1) + example.code, example.page, "exec"), namespace)
        else:
            with contextlib.redirect_stderr(output):
                statuses = _run_r(example) if example.language == "r" else _run_shell(example)
            expected_status = int(example.directive.removeprefix("exit ") or 0)
            assert statuses[-1] == expected_status and not any(statuses[:-1]), (
                f"{example} has the exit statuses {statuses}:\n{output.getvalue()}"
            )
    return output.getvalue()


def _run_shell(example):
    return [
        cli.run(arguments)
        if (arguments := parse_popsim_arguments(command))
        else _run_program(command)
        for command in example.commands
    ]


def _run_r(example):
    for package in re.findall(r"library\((\w+)\)", example.code):
        if _run_program(
            f"Rscript -e 'quit(status = !nzchar(system.file(package = \"{package}\")))'"
        ):
            raise MissingProgramError
    Path("example.R").write_text(example.code, encoding="utf-8")
    return [_run_program("Rscript example.R")]


def _run_program(command):
    if not shutil.which(command.split()[0]):
        raise MissingProgramError
    process = subprocess.run(
        command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
    )
    print(process.stdout, end="")
    return process.returncode


def format_output(output, expected_output):
    """Format `output` for a page, truncated if `expected_output` ends with a line of dots."""
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    if expected_output.endswith("\n...\n") and len(lines) >= (count := expected_output.count("\n")):
        lines[count - 1 :] = ["..."]
    return "".join(f"{line}\n" for line in lines)


def is_same_output(output, expected_output):
    """Compare, ignoring file sizes and the last digits, which depend on the BLAS library."""
    actual_tokens, expected_tokens = (
        _DECIMAL.split(_FILE_SIZE.sub("", text))
        for text in (format_output(output, expected_output), expected_output)
    )
    return actual_tokens[::2] == expected_tokens[::2] and all(
        math.isclose(float(actual), float(expected), rel_tol=1e-10)
        for actual, expected in zip(actual_tokens[1::2], expected_tokens[1::2], strict=True)
    )


def refresh_page(page):
    """Rewrite each stale output block, and return their number."""
    text, stale_count = PAGES[page].read_text(encoding="utf-8"), 0
    for example, output in reversed(run_page(page).items()):
        if example.expected_output is not None and not is_same_output(
            output, example.expected_output
        ):
            start, stop = example.output_span
            text = text[:start] + format_output(output, example.expected_output) + text[stop:]
            stale_count += 1
    if stale_count:
        PAGES[page].write_text(text, encoding="utf-8")
    return stale_count


if __name__ == "__main__":
    for name in [Path(argument).name for argument in sys.argv[1:]] or PAGES:
        start_time = time.process_time()
        stale_count = refresh_page(name)
        seconds = time.process_time() - start_time
        print(f"{name:24}{stale_count:3} rewritten{seconds:6.1f} s of CPU")
