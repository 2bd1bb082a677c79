"""The structured lines of a VCF's header, whose fields may be in any order."""

import re
from typing import NamedTuple

_STRUCTURED_LINE = re.compile(r"^##(contig|FILTER|ALT|INFO)=<(.*)>\s*$", re.MULTILINE)
_FIELD = re.compile(r'([^=,\s]+)=("(?:[^"\\]|\\.)*"|[^,]*)')


class Declaration(NamedTuple):
    kind: str
    fields: dict[str, str]

    def format_line(self) -> str:
        """Return the line with its ID first, where VCF 4.2 has it."""
        fields = {"ID": self.fields["ID"]} | self.fields
        return f"##{self.kind}=<{','.join(f'{key}={value}' for key, value in fields.items())}>"


class VcfHeader:
    """The contigs, filters, symbolic alleles and INFO keys that some VCFs declare."""

    def __init__(self) -> None:
        self._declarations: dict[str, dict[str, Declaration]] = {}

    def add_lines(self, text: str) -> None:
        """Of several declarations of one ID, the first value of each field is kept."""
        for kind, content in _STRUCTURED_LINE.findall(text):
            if "ID" in (fields := dict(_FIELD.findall(content))):
                by_id = self._declarations.setdefault(kind, {})
                known = by_id.setdefault(fields["ID"], Declaration(kind, {})).fields
                known.update(fields | known)

    def get_declarations(self, kind: str) -> dict[str, Declaration]:
        """Return the declarations of one kind, such as contig or FILTER, by ID."""
        return self._declarations.get(kind, {})

    def get_contig_lengths(self) -> dict[str, int | None]:
        return {
            name: int(length) if (length := fields.get("length", "")).isdecimal() else None
            for name, (_, fields) in self.get_declarations("contig").items()
        }
