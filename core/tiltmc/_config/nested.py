"""A registered component as the value of another's key, as a model of the short rate is for an asset model."""

from collections.abc import Mapping
from typing import ClassVar

from tiltmc._base.errors import JobError, suggest
from tiltmc._config.convert import build
from tiltmc._config.registry import catalog


class Nested:
    """A key whose type is a subclass of this takes the table, with a `type`, of any registered subclass of that one."""

    kind: ClassVar[str]

    @classmethod
    def from_table(cls, table: Mapping[str, object]) -> object:
        if "type" not in table:
            return None
        able = {name: one for name, one in catalog().of_kind(cls.kind).items() if issubclass(one, cls)}
        name = str(table["type"]).strip().lower().replace("_", "-")
        if name not in able:
            raise JobError(f"'{table['type']}' cannot stand here. {suggest(name, able)}", "type")
        return build({key: value for key, value in table.items() if key != "type"}, able[name])

    def registered_name(self) -> str:
        return catalog().name_of(self.kind, self)
