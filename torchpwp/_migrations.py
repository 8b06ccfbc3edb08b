"""Keep pickles opening when the package's classes move or change.

A pickle names the module of each class. One import hook keeps that name independent of the
package's layout. It sets the `__module__` of each public class to "torchpwp" as soon as the class's
file is imported, and it serves the modules that earlier releases had. `import torchpwp` runs this
file, so PyTorch and the rest of the package are imported only inside functions.
"""

from __future__ import annotations

import ast
import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, ForwardRef

State = dict[str, Any]  # The attributes of a pickled object.


def _defaults(**values: Any) -> Callable[[State], None]:
    """Return an upgrade that adds these attributes to a pickle that lacks them."""
    return lambda state: state.update(values | state)


def _upgrade_model(state: State) -> None:
    """Give a count model of the first release a read noise of zero."""
    import torch

    parametrized = state["_modules"].get("parametrizations", {})
    if "read_noise" not in (*state["_buffers"], *state["_parameters"], *parametrized):
        like = state["_buffers"].get("background", torch.zeros(()))
        state["_buffers"]["read_noise"] = like.new_zeros(())
        state["_non_persistent_buffers_set"].add("read_noise")


def _upgrade_network(state: State) -> None:
    """Drop the layers for neighbouring frames, which a frame alone never passed through."""
    state.pop("neighbours", None)
    for layer in "beside", "gates":
        state["_modules"].pop(layer, None)
    state["_buffers"].setdefault("tempering", None)


def _upgrade_selection(state: State) -> None:
    """Give diagnostics to a selection that has only sentences."""
    if "diagnostics" not in state:
        state["diagnostics"] = _diagnostics(state["warnings"], state.get("notes", ()))


def _upgrade_restoration(state: State) -> None:
    """Replace the whole finished job, which the second release kept, by its `Output`."""
    state.setdefault("error", None)
    if "_finished" not in state:
        return

    from torchpwp._app.output import Output, Part
    from torchpwp.io.source import Metadata

    job, image = state.pop("_finished"), state["image"]
    settings, slices = job._settings, job._parts._parts
    state["diagnostics"] = _diagnostics(state["warnings"], state["notes"])
    state["report"]["diagnostics"] = [dict(vars(found)) for found in state["diagnostics"]]
    axes, metadata = job._stack.axes, job._stack.source.metadata
    if settings.tomography:
        axes = "ZYX" if image.ndim == 3 else "YX".rjust(image.ndim, "Q")
        metadata = Metadata(dict.fromkeys("YX", job._operator.geometry.pixel_size))
    count = sum(isinstance(name, int) for name in slices)  # Tiles have strings for names.
    title = settings.counts.path.name.encode(errors="replace").decode()
    if count > 1:
        title += f", slice {count // 2}"
    tensors, facts = slices[count // 2]
    shown, inputs = Part(tensors, facts, []), _files_read(settings)
    state["_output"] = Output(
        image.shape, axes, [image.copy()], metadata, state["report"], shown, title, inputs
    )


def _diagnostics(warnings: Sequence[str], notes: Sequence[str]) -> tuple[Any, ...]:
    """Return a `Diagnostic` for each sentence that was stored without a code."""
    from torchpwp._backend.diagnostic import Diagnostic

    found = [Diagnostic("other-warning", "warning", text, {"text": text}) for text in warnings]
    found += [Diagnostic("other-note", "note", text, {"text": text}) for text in notes]
    return tuple(found)


def _files_read(settings: SimpleNamespace) -> list[Path]:
    """Return the input files of a stored job, which `Restoration.save` must not overwrite."""
    from torchpwp.io.arrays import paths_read

    values = list(vars(settings).values())
    if isinstance(settings.psf, tuple):
        values += settings.psf
    if isinstance(settings.prior, str):
        values.append(Path(settings.prior))
    paths = [value.path if isinstance(value, SimpleNamespace) else value for value in values]
    return [file for path in paths if isinstance(path, Path) for file in paths_read(path)]


# What brings an older pickle's attributes up to date, for each public class and its subclasses.
UPGRADES: dict[str, Callable[[State], None]] = {
    "Blur": _defaults(_ndim_given=False, _began_non_negative=False),
    "Denoiser": _defaults(channels=1),
    "Emission": _upgrade_model,
    "Network": _upgrade_network,
    "Restoration": _upgrade_restoration,
    "Selection": _upgrade_selection,
    "Transmission": _upgrade_model,
}
# The folders that older pickles name. A public name in any of their modules means what it means
# today, and `MOVED` has the rest.
OLD_FOLDERS = (
    *("_api", "_criteria", "_diagnostics", "_instruments", "_io", "_jobs", "_models", "_network"),
    *("_operators", "_preprocess", "_priors", "_reconstruction", "_selection", "_solver"),
    "_training",
)
MOVED = {
    "_instruments.parts:PartsInMemory": "types:SimpleNamespace",
    "_instruments.report:Finished": "types:SimpleNamespace",
    "_instruments.settings:ArrayFile": "types:SimpleNamespace",
    "_instruments.settings:Settings": "types:SimpleNamespace",
    "_instruments.stack:Stack": "types:SimpleNamespace",
    "_io.source:Metadata": "torchpwp.io.source:Metadata",
    "_io.source:Optics": "torchpwp.io.source:Optics",
    "_io.source:Source": "types:SimpleNamespace",
    "_jobs.output:Output": "torchpwp._app.output:Output",
    "_jobs.parts:Part": "torchpwp._app.output:Part",
    "_network.convolution:Convolution": "torchpwp.solvers.network.unet:Convolution",
    "_network.unet:_Block": "torchpwp.solvers.network.unet:_Block",
    "_operators.algebra:Product": "torchpwp.operators.algebra:Product",
    "_operators.algebra:Scaled": "torchpwp.operators.algebra:Scaled",
    "_operators.algebra:Sum": "torchpwp.operators.algebra:Sum",
}


def install_import_hook() -> None:
    """Put the hook ahead of Python's own finders. It leaves every other package to them."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """Finds the modules that define public names, and those that are gone."""

    def __init__(self) -> None:
        stub = ast.parse(Path(__file__).with_name("__init__.pyi").read_text(encoding="utf-8"))
        self.exports: dict[str, list[str]] = {}
        for line in stub.body:
            if isinstance(line, ast.ImportFrom) and line.module:
                self.exports.setdefault(line.module, []).extend(name.name for name in line.names)

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return a loader for a module with public classes, or for one that is gone."""
        package, _, name = fullname.partition(".")
        if package != "torchpwp":
            return None
        loader: Any
        if name in self.exports and (spec := PathFinder.find_spec(fullname, path)):
            loader = _PublishingLoader(spec.loader, self.exports[name])
            spec.loader = loader
            return spec
        if name.partition(".")[0] in OLD_FOLDERS:
            public = {export for names in self.exports.values() for export in names}
            loader = _OldModuleLoader(name, public)
            return ModuleSpec(fullname, loader, is_package=True)
        return None


class _PublishingLoader:
    """Runs a file with its usual loader, and then gives its public classes their public names."""

    def __init__(self, loader: Any, names: Sequence[str]) -> None:
        self.loader, self.names = loader, names

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        for name in self.names:
            value = getattr(module, name)
            if isinstance(value, type) and value.__module__ != "torchpwp":
                _publish(value)


def _publish(cls: type) -> None:
    """Change `__module__`, and keep the annotations and the doctests tied to the class's file."""
    home = cls.__module__
    annotations = vars(cls).get("__annotations__", {})
    for name, annotation in annotations.items():
        if isinstance(annotation, str):
            annotations[name] = ForwardRef(annotation, module=home, is_class=True)
    vars(sys.modules[home]).setdefault("__test__", {})[cls.__name__] = cls
    cls.__module__ = "torchpwp"
    if upgrade := UPGRADES.get(cls.__name__):
        _upgrade_on_loading(cls, upgrade)


def _upgrade_on_loading(cls: Any, upgrade: Callable[[State], None]) -> None:
    """Make `cls` apply `upgrade` to the attributes of every pickle that it loads."""
    restore: Any = getattr(cls, "__setstate__", lambda self, state: self.__dict__.update(state))

    def set_state(self: Any, state: State) -> None:
        upgrade(state)
        restore(self, state)

    cls.__setstate__ = set_state


class _OldModuleLoader:
    """Makes an empty module, which looks each name up when a pickle asks for it."""

    def __init__(self, old_module: str, public: set[str]) -> None:
        self.old_module, self.public = old_module, public

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create the module."""

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = self._look_up

    def _look_up(self, name: str) -> Any:
        """Return today's class for a name that the old module had."""
        if target := MOVED.get(f"{self.old_module}:{name}"):
            return pkgutil.resolve_name(target)
        if name in self.public:
            return pkgutil.resolve_name(f"torchpwp:{name}")
        raise AttributeError(f"torchpwp.{self.old_module} is gone, and had no public {name!r}")
