"""Reads a user's images for their network, and tries it on them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ibau_lightning.data.batches import check_labels
from ibau_lightning.data.class_names import is_known
from ibau_lightning.data.framing import Size
from ibau_lightning.data.pool import Pool
from ibau_lightning.data.streams import Stream
from ibau_lightning.efforts import Effort
from ibau_lightning.errors import InputError
from ibau_lightning.exhaustion import explaining_exhaustion
from ibau_lightning.intake.predictor import Predictor
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.start_checks import UNCHECKED, check_predictions, check_start, warn_of
from ibau_lightning.intake.user_data import Data, Opened, Origins, UserData
from ibau_lightning.intake.user_model import (
    FROM_MODEL,
    GIVEN,
    Settled,
    settle,
    without_preprocessing,
)
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.models.output_checks import other_heads
from ibau_lightning.weights.facts import ModelFacts
from ibau_lightning.weights.hub import HubModel

_FEWEST_IMAGES = 10
_WHITE = 65535
_SMALLER_IMAGES = "the images do not fit as they are read, so give a lower --image_size, or fewer"


@dataclass(frozen=True)
class Suspect:
    """A network, and images that it is known to classify.

    Attributes:
        pool: A fair sample of the distinct images, or all of them if they fit.
        origins: Where in the data those are.
        stream: All of the data, to be read a few images at a time.
        settings: The inputs, as plain values for a report.
        sha256: Hashes of the input files, the network's tensors and the images.
        hub: Where the network came from a timm or transformers folder.
        trusted: Further images, which the user knows to be clean.
    """

    classifier: Classifier
    pool: Pool
    origins: Origins
    stream: Stream
    num_classes: int
    class_names: Mapping[int, str]
    image_size: tuple[int, int]
    settings: Mapping[str, Any]
    sha256: Mapping[str, str]
    _reader: UserData
    hub: HubModel | None = None
    trusted: Pool | None = None

    def read_alike(self, source: Data, labels_needed: bool = True) -> Pool:
        """More images, at this size and in this class order."""
        pool = self._reader.read(source).pool
        if pool.labelled:
            check_labels(pool.labels, self.num_classes)
        elif labels_needed:
            raise InputError(f"{source} has no labels: put its images under their true classes.")
        return pool


@dataclass(frozen=True)
class Fitting:
    """The options of a workflow that bear on the images.

    Attributes:
        reader: Makes a `UserData`, given what depends on the model.
        screen: The images are not trusted, so some may be triggered or mislabelled.
    """

    data: Data
    preprocessing: Preprocessing
    size: Size | None
    crop: bool
    listed: Sequence[str] | None
    effort: Effort
    min_accuracy: float | None
    reader: Callable[..., UserData]
    screen: bool

    def run(self, predictor: Predictor, facts: ModelFacts | None, certain: bool) -> Suspect:
        """Unless they are `certain`, `facts` give way if labels show the network right without.

        A module keeps its family's configuration whatever it was then trained on. The depth of
        16-bit images is likewise a guess.
        """
        guessed, facts = bool(facts) and not certain, facts or ModelFacts()
        try:
            read = self._read(predictor, facts, {})
            guessed |= read[2].framing.white != 1
            return self._checked(predictor, facts, *read)
        except InputError:
            if guessed:
                with suppress(InputError):
                    facts = facts if certain else without_preprocessing(facts)
                    read = self._read(predictor, facts, {"white": 1.0})
                    if read[2].pool.labelled:
                        return self._checked(predictor, facts, *read)
            raise

    def repeat(
        self, predictor: Predictor, facts: ModelFacts | None, report: Mapping[str, Any]
    ) -> Suspect:
        """Read the images as the run of this `report` did, and take over that run's checks.

        New images may be few, or all of them triggered, so they cannot judge the preprocessing.
        """
        settings, facts = report["settings"], facts or ModelFacts()
        sources = settings["sources"]
        if FROM_MODEL not in sources.values():
            facts = without_preprocessing(facts)
        if sources["classes"] not in (FROM_MODEL, "default"):
            names = report["class_names"]
            facts = replace(facts, class_names=names, synonyms=[(name,) for name in names])
        white = settings.get("white", _WHITE) / _WHITE
        settled, reader, opened = self._read(predictor, facts, {"white": white})
        num_classes = self._count_classes(reader, opened.pool)
        warned = settings.get("start_warnings", [])
        return self._suspect(facts, settled, reader, opened, num_classes, warned)

    def _read(
        self, predictor: Predictor, facts: ModelFacts, framing: Mapping[str, Any]
    ) -> tuple[Settled, UserData, Opened]:
        settled = settle(self.preprocessing, self.size, self.crop, facts)
        reader = self.reader(
            predictor.classifier(settled.preprocessing),
            self.listed,
            settled.size,
            self.crop,
            facts.synonyms,
            {**settled.framing, **framing},
        )
        with explaining_exhaustion(_SMALLER_IMAGES):
            return settled, reader, reader.read(self.data)

    def _checked(
        self,
        predictor: Predictor,
        facts: ModelFacts,
        settled: Settled,
        reader: UserData,
        opened: Opened,
    ) -> Suspect:
        classifier, pool, used = reader.classifier, opened.pool, settled.preprocessing
        if len(pool) < _FEWEST_IMAGES:
            raise InputError(
                f"The data has {len(pool)} distinct images: give at least {_FEWEST_IMAGES}."
            )
        num_classes = self._count_classes(reader, pool)
        differentiable(classifier, pool.pixels(slice(8)).to(next(predictor.network.parameters())))
        with evaluating(predictor.network):
            pool = pool.with_predictions(predictor.of(used), predictor.batch_size_for(pool))
        if pool.labelled:
            warned = check_start(
                predictor,
                used,
                opened._replace(pool=opened.pool.labelled_part()),
                listed=self.listed,
                num_classes=num_classes,
                min_accuracy=self.min_accuracy,
                effort=self.effort,
                screen=self.screen,
            )
        else:
            warned = check_predictions(pool.labels)
        probe = pool.pixels(slice(2)).to(next(predictor.network.parameters()))
        warned += warn_of(*settled.doubts, other_heads(classifier, probe))
        opened = opened._replace(pool=pool)
        return self._suspect(facts, settled, reader, opened, num_classes, warned)

    def _suspect(
        self,
        facts: ModelFacts,
        settled: Settled,
        reader: UserData,
        opened: Opened,
        num_classes: int,
        warned: list[str],
    ) -> Suspect:
        pool, used = opened.pool, settled.preprocessing
        names, source = opened.names, GIVEN if self.listed else "the images"
        if not self.listed and len(facts.class_names or ()) == num_classes:
            own = facts.synonyms or ()
            if all(is_known(name, own, num_classes) for name in opened.spelled.values()):
                names, source = dict(enumerate(facts.class_names or ())), FROM_MODEL
        framing = opened.framing
        settings = {
            "clean_images": len(pool),
            "labelled": pool.labelled,
            "image_size": list(framing.size),
            "interpolation": framing.interpolation or "bilinear",
            "mean": used.mean and list(used.mean),
            "std": used.std and list(used.std),
            "sources": settled.sources | {"classes": source if names else "default"},
        }
        if_any = {
            "bgr": used.bgr,
            "centre_crop": settled.framing.get("crop"),
            "white": framing.white != 1 and round(framing.white * _WHITE),
            "unchecked": not pool.labelled and list(UNCHECKED),
            "start_warnings": warned,
        }
        settings |= {name: value for name, value in if_any.items() if value}
        # Other images may lack a class, so they take their class order from these.
        known = opened.spelled if len(opened.spelled) == num_classes else {}
        reader = replace(
            reader,
            size=framing.size,
            classes=self.listed or [known[index] for index in sorted(known)] or None,
            framing=settled.framing | {"white": framing.white},
            every_image=False,
        )
        images = pool, opened.origins, opened.stream
        return Suspect(
            reader.classifier, *images, num_classes, names, framing.size, settings, {}, reader
        )

    def _count_classes(self, reader: UserData, pool: Pool) -> int:
        classifier = reader.classifier
        probe = pool.pixels(slice(8)).to(next(classifier.network.parameters()))
        num_classes = classifier.count_classes(probe)
        if pool.labelled:
            check_labels((pool.labelled_part() if reader.every_image else pool).labels, num_classes)
        elif self.min_accuracy:
            raise InputError("min_accuracy needs labels, and the images have none: leave it out.")
        if self.listed and len(self.listed) != num_classes:
            raise InputError(
                f"The class list has {len(self.listed)} names and the network {num_classes}: "
                "list all."
            )
        return num_classes
