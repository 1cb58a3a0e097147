"""A subject's output. Nothing else writes or removes a fit there, and this only under the lock."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..clinical.colours import with_colours_for
from ..datasets.layout.index import entities_in
from ..datasets.layout.paths import (
    OF_POSTERIOR,
    OUTPUTS,
    BidsPaths,
    fits_of,
    sidecar,
    without_space,
)
from ..errors import MissingInputError
from ..files import digest_of, digest_of_values, publish, write_bytes, writing
from ..images.formats import files_of
from ..records.codec import encode
from ..records.findings import Failures
from ..records.store import load, save
from ..signals import uninterrupted
from ..steps.findings.publish import Contents, possible_anatomy_files, possible_derivatives
from .decisions import site_of
from .manifest import Manifest, Product, state_of, stored_files
from .masks import digests_of_masks
from .owner import Owner
from .takeover import take_over

#: Where an exam's output has its raw dataset.
RAW = "sourcedata/raw"
_EARLIER_COLOURS = 12


def subjects_in(root: Path) -> list[str]:
    """The labels of all subjects of which an output has results or failures."""
    patterns = "sub-*/**/func", "sourcedata/sub-*_manifest.json", "logs/sub-*_failures.json"
    paths = (path.relative_to(root) for pattern in patterns for path in root.glob(pattern))
    parts = (next(part for part in path.parts if part.startswith("sub-")) for path in paths)
    return sorted({part.removeprefix("sub-").partition("_")[0] for part in parts})


class SubjectFolder(Owner):
    """The ``manifest`` and the decisions of one subject, and the places of its files.

    The folder of an earlier release is taken over in memory; and on disk too, if it is held.
    """

    def __init__(self, root: Path, label: str, is_held: bool = False) -> None:
        super().__init__(root, label, is_held)
        self.page, self.pdf = (self.root / f"{self.name}.{kind}" for kind in ("html", "pdf"))
        self.export = self.root / "dicom" / self.name
        self.failure_log = self.root / "logs" / f"{self.name}_failures.json"
        #: An exam's dataset, its copies of the anatomy and of the series for navigation, and what
        #: lets it resume.
        self.raw = self.root / RAW
        self.t1w = self.root / "sourcedata" / "t1w" / self.name
        self.navigation = self.root / "sourcedata" / "navigation" / self.name
        self.work = self.root / ".work"
        #: An input is read once in a command, however many fits share it.
        self.digest_of_input = cache(digest_of)

        if (file := self.record("manifest.json")).exists():
            self.manifest = load(file, Manifest)
            self._require_decisions()
        else:
            self.manifest = Manifest()
            take_over(self)
            if is_held and self.manifest.fits:
                self.save()
        for key, product in list(self.manifest.fits.items()):
            if product.state and not any(map(Path.exists, stored_files(self.paths(key)))):
                del self.manifest.fits[key]  # Someone deleted it.

    def _require_decisions(self) -> None:
        were_made = any(own.decisions or own.lesion for own in self.manifest.fits.values())
        if were_made and not (file := self.record("decisions.json")).exists():
            raise MissingInputError.at(
                file,
                "it is gone, though fits were made with decisions; restore it. Or delete the "
                "manifest beside it, so that they are read from the fits, and fit again.",
            )

    @staticmethod
    def address(names: BidsPaths) -> tuple[Path, str]:
        """The output and the label of the subject that a fit belongs to."""
        folder = names.subject_folder
        return folder.parent.resolve(), folder.name.removeprefix("sub-")

    def paths(self, key: str) -> BidsPaths:
        """Those of the fit with this key."""
        return BidsPaths.of_key(self.root, key)

    @property
    def fits(self) -> list[BidsPaths]:
        """The fits on disk, in the order of the page."""
        return fits_of(self.root / self.name)

    def digests_of(self, paths: Iterable[Path]) -> dict[str, str]:
        """By its place, the digest of each file that reading these inputs may open."""
        files = (file for path in paths for file in files_of(path))
        return {self.place(file): self.digest_of_input(file) for file in files}

    def save(self) -> None:
        """Write the decisions and then the manifest. Between the two, a fit is only out of date."""
        super().save()
        manifest = self.manifest
        manifest.colours = self.colours()
        if manifest.approval and manifest.approval.chosen != self.chosen():
            manifest.approval.withdrawn = True
        save(self.record("manifest.json"), manifest)
        outdated = [f"{key}_fit.npz" for key, own in manifest.fits.items() if own.withdrawn]
        log = Failures(manifest.failures + manifest.refusals, manifest.skipped, outdated)
        if log.errors or log.skipped or log.outdated:
            save(self.failure_log, log)  # For other programs. We never read it again.
        else:
            self.failure_log.unlink(missing_ok=True)

    def colours(self) -> dict[str, int]:
        """The manifest's, and one for each new task. An earlier release gave them in turn."""
        on_disk = enumerate(without_space(names.key) for names in self.fits)
        given = self.manifest.colours or {key: k % _EARLIER_COLOURS for k, key in on_disk}
        titles = {without_space(key): own.origin.title for key, own in self.manifest.fits.items()}
        return with_colours_for(dict(sorted(titles.items())), given)

    def as_decided(self, key: str, product: Product) -> Product:
        """A product that was made with the decisions as they are now."""
        lesion = self.lesion_digest(site_of(key))
        return replace(product, decisions=self.decisions.of(key).digest, lesion=lesion)

    def _unshared(self, places: Iterable[str], leaving: Iterable[str]) -> list[Path]:
        """Those files that no fit has, but for the fits that are ``leaving`` them."""
        others = (own for key, own in self.manifest.fits.items() if key not in set(leaving))
        shared = {place for product in others for place in product.files}
        # Whatever a damaged manifest says, nothing outside the subject's folder is removed.
        own = (
            place for place in places if place.startswith(f"{self.name}/") and "/../" not in place
        )
        return [self.root / place for place in sorted(set(own) - shared)]

    @uninterrupted()
    def _publish(
        self, names: BidsPaths, contents: Contents, product: Product, kept: set[str]
    ) -> None:
        """Replace a fit's files, but for those ``kept``, and the same fit's in any other space."""
        fits = self.manifest.fits
        key = names.key
        leaving = [other for other in fits if without_space(other) == without_space(key)]
        earlier = {place for other in leaving for place in fits[other].files}
        files = kept | set(map(self.place, contents))

        # If the command is killed from here on, the manifest still knows of every file.
        waiting = fits.get(key) or Product(product.origin, withdrawn="unfinished")
        fits[key] = replace(waiting, files=sorted(earlier | files))
        self.save()
        publish(contents, names.path("summary"), self._unshared(earlier - files, leaving))
        for other in leaving:
            del fits[other]
        fits[key] = replace(product, files=sorted(files), state=state_of(stored_files(names)))
        fits[key].masks = digests_of_masks(names)
        if not kept:
            fits[key].posterior = digest_of(names.path("fit"))
        self.save()

    def publish_fit(self, names: BidsPaths, contents: Contents, product: Product) -> None:
        """Put a new fit in place, all or none. What only the earlier one had is removed."""
        self._publish(names, contents, product, kept=set())

    def publish_conclusion(
        self, names: BidsPaths, contents: Contents, product: Product, relabelled: str | None
    ) -> None:
        """Replace what follows from a fit's decisions, and the labels of a ``relabelled`` image."""
        renewed = possible_derivatives(names, OUTPUTS.keys() - OF_POSTERIOR.keys())
        renewed |= possible_anatomy_files(names, relabelled) if relabelled else set()
        kept = {*product.files, self.place(names.path("fit"))} - set(map(self.place, renewed))
        unchanged = {path for path, source in contents.items() if source == path}
        new = {path: source for path, source in contents.items() if path not in unchanged}
        self._publish(names, new, product, kept | set(map(self.place, unchanged)))

    def remove_fit(self, key: str) -> None:
        """Remove a fit's files, its summary first. Its decisions stay."""
        self._require_held()
        names = self.paths(key)
        product = self.manifest.fits.get(key)
        own = map(self.place, possible_derivatives(names, OUTPUTS))
        files = self._unshared([*own, *(product.files if product else ())], [key])
        for path in (names.path("summary"), *files):
            with writing(path):
                path.unlink(missing_ok=True)
        self.manifest.fits.pop(key, None)
        self.save()

    def replace_shared(self, contents: Contents, earlier: Iterable[Path]) -> None:
        """Put maps that come from several fits in the place of the ``earlier`` ones."""
        self._require_held()
        for path in (each for image in earlier for each in (image, sidecar(image))):
            with writing(path):
                path.unlink(missing_ok=True)
        if contents:
            publish(contents, next(iter(contents)))

    def write_page(self, page: bytes, pdf: bytes | None = None) -> None:
        """Replace the page. If there is a new ``pdf`` too, the old page goes before that comes."""
        self._require_held()
        if pdf:
            publish({self.pdf: pdf, self.page: page}, self.page)
        else:
            write_bytes(self.page, page)

    @property
    def keys(self) -> list[str]:
        """Those of the fits on disk, and of any that the manifest has besides."""
        return list(dict.fromkeys([*(names.key for names in self.fits), *self.manifest.fits]))

    def states(self) -> dict[str, str]:
        """By its key, the state of each fit on disk."""
        return {names.key: state_of(stored_files(names)) for names in self.fits}

    def chosen(self) -> str:
        """What changes with any decision, and with any fit that is published."""
        states = {key: product.state for key, product in self.manifest.fits.items()}
        return digest_of_values(encode(self.decisions), states)

    def showing(self) -> dict[str, str]:
        """What a page has, if it is not behind: the `states`, any findings and any approval."""
        others = {"findings": self.decisions.findings, "approval": self.manifest.approval}
        digests = {name: digest_of_values(encode(own)) for name, own in others.items() if own}
        return self.states() | digests

    def tasks(self) -> set[str | None]:
        """The tasks of those fits."""
        return {entities_in(key).get("task") for key in self.keys}
