"""The names under which a pickled `Restoration` of format 1 looks for its classes."""

import sys
from types import SimpleNamespace
from typing import Any

from torchpwp._app.api import Restoration as Restoration
from torchpwp._app.options.declared import CtOptions, RestoreOptions
from torchpwp._app.options.kinds import ArrayFile as ArrayFile
from torchpwp._app.output import Output, laid_out, reported
from torchpwp._app.scheduler import Part, PartsInMemory
from torchpwp._backend.diagnostic import unclassified

Settings = SimpleNamespace


class Finished(SimpleNamespace):
    def as_output(self) -> Output:
        given, parts = vars(self._settings), PartsInMemory()
        stored: dict[Any, Any] = self._parts._parts
        for index in range(len(self._stack)):
            parts.save(index, Part(stored[index][0], stored[index][1], []))
        options = (CtOptions if given["tomography"] else RestoreOptions).parsed(**given)
        report = self.facts | reported(unclassified(self.facts["warnings"], self.facts["notes"]))
        return laid_out(options, self._stack, self._operator, parts, report)


for name in "door", "parts", "report", "settings", "stack":
    sys.modules[f"{__name__}.{name}"] = sys.modules[__name__]
