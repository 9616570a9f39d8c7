"""Names for a table of TOML or JSON: a job, a result, or a part of one. Its keys decide the types of its values."""

from collections.abc import Mapping
from typing import Any, TypeAlias

Table: TypeAlias = dict[str, Any]
ReadOnlyTable: TypeAlias = Mapping[str, Any]
