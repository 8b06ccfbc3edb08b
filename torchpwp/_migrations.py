"""The names of classes in pickles: public ones from now on, and a table for the older ones.

A pickle names the module of each class. One import hook keeps that name independent of the
package's layout. It sets the `__module__` of each public class to "torchpwp" as soon as the class's
file is imported, and it serves the modules that earlier releases had. `import torchpwp` runs this
file, so PyTorch and the rest of the package are imported only inside functions.
"""

from __future__ import annotations

import ast
import functools
import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, ForwardRef, NamedTuple

State = dict[str, Any]  # The attributes of a pickled object.


class Migration(NamedTuple):
    """What an old name stands for today.

    Attributes:
        target: The class, as "module:name".
        upgrade: A function that brings the pickled attributes up to date, in place.
    """

    target: str
    upgrade: Callable[[State], None] | None = None


def _defaults(**values: Any) -> Callable[[State], None]:
    """Return an upgrade that adds these attributes to a pickle that lacks them."""
    return lambda state: state.update(values | state)


def _upgrade_model(state: State) -> None:
    """Give a count model of the first release a read noise of zero."""
    tensors = state["_buffers"] | state["_parameters"]
    if "read_noise" not in tensors:
        state["_buffers"]["read_noise"] = tensors["background"].new_zeros(())
        state["_non_persistent_buffers_set"].add("read_noise")


def _upgrade_network(state: State) -> None:
    """Drop the layers for neighbouring frames, which a frame alone never passed through."""
    state.pop("neighbours", None)
    for layer in "beside", "gates":
        state["_modules"].pop(layer, None)
    state["_buffers"].setdefault("tempering", None)


def _upgrade_selection(state: State) -> None:
    """Give diagnostics to a selection that has only sentences."""
    state.setdefault("diagnostics", _diagnostics(state["warnings"], state.get("notes", ())))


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


_BLUR = Migration("torchpwp:Blur", _defaults(_ndim_given=False, _began_non_negative=False))
_RADON = Migration("torchpwp:Radon", _defaults(_trained=(), image_ndim=2, data_ndim=2))
_RESTORATION = Migration("torchpwp:Restoration", _upgrade_restoration)
_ATTRIBUTES_ONLY = Migration("types:SimpleNamespace")

# Each module that a stored pickle may name and that is gone. A public name in one of them means
# what it means today. A row lists the others: private classes, and those that need an upgrade.
MIGRATIONS: dict[str, dict[str, Migration]] = {
    "_api.counts": {},
    "_api.files": {"Restoration": _RESTORATION},
    "_criteria.held_out": {},
    "_criteria.whiteness": {},
    "_diagnostics.diagnostic": {},
    "_instruments.door": {"Restoration": _RESTORATION},
    "_instruments.parts": {"PartsInMemory": _ATTRIBUTES_ONLY},
    "_instruments.report": {"Finished": _ATTRIBUTES_ONLY},
    "_instruments.settings": {"ArrayFile": _ATTRIBUTES_ONLY, "Settings": _ATTRIBUTES_ONLY},
    "_instruments.stack": {"Stack": _ATTRIBUTES_ONLY},
    "_io.source": {
        "Metadata": Migration("torchpwp.io.source:Metadata"),
        "Optics": Migration("torchpwp.io.source:Optics"),
        "Source": _ATTRIBUTES_ONLY,
    },
    "_jobs.output": {"Output": Migration("torchpwp._app.output:Output")},
    "_jobs.parts": {"Part": Migration("torchpwp._app.output:Part")},
    "_models.emission": {"Emission": Migration("torchpwp:Emission", _upgrade_model)},
    "_models.transmission": {"Transmission": Migration("torchpwp:Transmission", _upgrade_model)},
    "_network.convolution": {"Convolution": Migration("torchpwp.solvers.network.unet:Convolution")},
    "_network.layer": {},
    "_network.unet": {
        "Network": Migration("torchpwp:Network", _upgrade_network),
        "_Block": Migration("torchpwp.solvers.network.unet:_Block"),
    },
    "_operators.algebra": {
        "Product": Migration("torchpwp.operators.algebra:Product"),
        "Scaled": Migration("torchpwp.operators.algebra:Scaled"),
        "Sum": Migration("torchpwp.operators.algebra:Sum"),
    },
    "_operators.base": {},
    "_operators.binning": {},
    "_operators.blur": {"Blur": _BLUR},
    "_operators.blur.operator": {"Blur": _BLUR},
    "_operators.blur.psf": {},
    "_operators.geometry": {},
    "_operators.matrix": {},
    "_operators.radon": {"Radon": _RADON},
    "_operators.stack": {},
    "_operators.tomography.cone": {},
    "_operators.tomography.geometry": {},
    "_operators.tomography.radon": {"Radon": _RADON},
    "_preprocess.camera.camera": {},
    "_priors.base": {},
    "_priors.denoiser": {},
    "_priors.filter_bank": {},
    "_priors.total_variation": {},
    "_priors.weight_network": {},
    "_reconstruction.reconstruct": {},
    "_selection.curve": {},
    "_selection.result": {"Selection": Migration("torchpwp:Selection", _upgrade_selection)},
    "_selection.select": {},
    "_solver.layer": {},
    "_solver.state": {},
    "_solver.steps": {},
    "_training.checkpoints": {},
    "_training.train": {},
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
        package, _, name = fullname.partition(".")
        if package != "torchpwp":
            return None
        loader: Any
        if name in self.exports and (spec := PathFinder.find_spec(fullname, path)):
            loader = _PublishingLoader(spec.loader, self.exports[name])
            spec.loader = loader
            return spec
        if any(f"{old}.".startswith(f"{name}.") for old in MIGRATIONS):
            public = {export for names in self.exports.values() for export in names}
            loader = _OldModuleLoader(MIGRATIONS.get(name, {}), public)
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


class _OldModuleLoader:
    """Makes an empty module, which looks each name up when a pickle asks for it."""

    def __init__(self, migrations: dict[str, Migration], public: set[str]) -> None:
        self.migrations = {name: Migration(f"torchpwp:{name}") for name in public} | migrations

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create the module."""

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = functools.partial(self._look_up, module)

    def _look_up(self, module: ModuleType, name: str) -> Any:
        if name not in self.migrations:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        target, upgrade = self.migrations[name]
        found = pkgutil.resolve_name(target)
        if upgrade is not None:
            found = _upgrading(found, upgrade, module.__name__)
        setattr(module, name, found)
        return found


def _upgrading(cls: Any, upgrade: Callable[[State], None], old_module: str) -> type:
    """Return a subclass whose instances upgrade their state, and then become plain `cls`."""

    def set_state(self: Any, state: State) -> None:
        upgrade(state)
        if type(self) is subclass:
            object.__setattr__(self, "__class__", cls)  # A frozen dataclass refuses `setattr`.
        if hasattr(cls, "__setstate__"):
            cls.__setstate__(self, state)
        else:
            vars(self).update(state)

    subclass = type(cls.__name__, (cls,), {"__module__": old_module, "__setstate__": set_state})
    return subclass
