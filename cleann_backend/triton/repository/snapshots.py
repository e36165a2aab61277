"""One generation's models as a list of files, from which they can be read or built again."""

import tempfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Annotated, Self

from pydantic import AfterValidator, Field

from cleann_backend.arrays import Record
from cleann_backend.errors import InputError
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.repository.build import Build
from cleann_backend.triton.repository.disk import files_below, sync
from cleann_backend.triton.repository.served import read_facts, served_version
from cleann_backend.triton.repository.store import Store
from cleann_backend.victim.reading.model_folder import read_model_folder


def _inner(path: str) -> str:
    if PurePosixPath(path).is_absolute() or ".." in PurePosixPath(path).parts:
        raise ValueError("it leads out of the repository")
    return path


Inner = Annotated[str, AfterValidator(_inner)]


class Snapshot(Record):
    generation: str
    stages: list[Inner]
    pipelines: list[Inner]
    entrances: list[Inner]
    version: int
    """The entrances'."""
    files: dict[Inner, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]]
    """The SHA-256 of each, by its path in the repository."""

    @classmethod
    def take(cls, root: Path, name: str, generation: str, store: Store) -> Self:
        """`root` is a repository of any format, or a `Build`'s folder."""
        payloads = (each for each in generations.payloads(root, name) if each.name == generation)
        inner = [model for each in payloads if (model := each.parents[1]).name.endswith(generation)]
        pipelines = [model for model in inner if model.name.endswith(f"_pipeline_{generation}")]
        called = (root / each(name) for each in (str, stored.verdicts_model, stored.encoded_model))
        entrances = [
            model
            for model in called
            if (facts := read_facts(model, name)) and facts.generation == generation
        ]
        files = [file for model in inner for file in files_below(model)]
        files += [file for model in entrances for file in _own_files(model, generation)]
        return cls(
            generation=generation,
            stages=[model.name for model in inner if model not in pipelines],
            pipelines=[model.name for model in pipelines],
            entrances=[model.name for model in entrances],
            version=served_version(root / name),
            files=store.add(root, list(filter(Path.is_file, files))),
        )

    def build(self, store: Store, folder: Path) -> Build:
        store.copy_out(self.files, folder)
        for model in self.entrances:
            (version := folder / model / str(self.version)).mkdir(exist_ok=True)
            (version / stored.PLACEHOLDER).touch()
        sync(folder)
        return Build(folder, self.generation, self.stages, self.pipelines, self.entrances)

    def manifest(self, store: Store) -> stored.Manifest:
        source = store.path_of(self._below(self._payload())[stored.MANIFEST])
        return stored.Manifest.read(source.read_bytes(), source)

    def blueprint(self, store: Store) -> Blueprint:
        with tempfile.TemporaryDirectory() as folder:
            for name, digest in self._below(self._payload() / stored.SHIELD).items():
                Path(folder, name).symlink_to(store.path_of(digest))
            try:
                return load_blueprint(folder)
            except InputError as error:
                raise InputError(
                    f"The history's copy of generation {self.generation}, in {store.folder}, "
                    "is missing or damaged."
                ) from error

    def _payload(self) -> PurePosixPath:
        """One that holds the whole shield."""
        for folder in (PurePosixPath(path).parent for path in self.files):
            if folder.parts[-2:] == (self.generation, stored.SHIELD):
                return folder.parent
        raise InputError(f"Generation {self.generation} was damaged before it was kept.")

    def _below(self, folder: PurePosixPath) -> dict[str, str]:
        paths = ((PurePosixPath(path), digest) for path, digest in self.files.items())
        return {path.name: digest for path, digest in paths if path.parent == folder}


def _own_files(entrance: Path, generation: str) -> Iterator[Path]:
    """A model whose place the shield took has left its own beside them."""
    folder = read_model_folder(entrance)
    yield from (entrance / stored.CONFIG, *folder.label_files().values())
    if folder.config.backend:
        version = entrance / stored.VERSION
        yield from (version / "model.py", *files_below(version / generation))
