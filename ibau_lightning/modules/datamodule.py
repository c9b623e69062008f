"""Training, defence and scoring data for one backdoor experiment."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, Dataset

from ibau_lightning.attacks import Attack
from ibau_lightning.attacks.presets import as_attacks
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.data.batches import NoBatches, check_labels, in_pixel_range
from ibau_lightning.data.images import Images, Joined, Selection
from ibau_lightning.data.sources import WITH_TEST_SET, as_known_name, open_source, torchvision_set
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.weights.loading import load_weights

_PAPERS_CLEAN_IMAGES = 5000
_TRAIN_SHARE = 0.6


class PoisonedDataModule(LightningDataModule):
    """Three disjoint sets: poisoned training images, the defender's clean ones, and scoring images.

    A victim trains on the first and validates on the second. A defence trains on the second.
    `test` and `predict` use the third, and the callbacks score on it.

    Args:
        dataset: "cifar10", "gtsrb", "digits", an .npz file, a folder of images, or a Dataset.
            Images are bytes, or floats in [0, 1].
        test_dataset: The same for the defender's and the scoring images. Without it they come from
            a named set's test part, or else from 40% of `dataset`.
        attack: A name such as "badnets", an `Attack`, a list of them, or null for none. With a
            list, each attack poisons its own copy of the training set.
        target: Replaces a named attack's target class.
        poison_ratio: The share of the training images that is poisoned; by default the attack's
            own, which is 0.2 for those of the paper.
        defender_size: The defender has the first so many test images; by default 5,000, or half if
            that is fewer. A smaller number leaves the scoring images as they are.
        scoring_size: Score on only the first so many.
        surrogate: A clean network on pixels to optimise triggers against. By default a small one
            is trained when a trigger needs it.
        surrogate_weights: A file to load into `surrogate`.
        root: The folder for downloads and synthesised triggers.
        download: Fetch CIFAR-10 or GTSRB if it is not in `root`.
        crop: Crop GTSRB's images to the sign's box.
        batch_size: Images in a batch on each device.
        num_workers: Processes for each loader.
        seed: Decides which images are poisoned, and how triggers are synthesised.

    Raises:
        InputError: If an argument is out of range, or the attack is unknown. In `setup`, if the
            images cannot be read, are outside [0, 1], or are too few for `defender_size`.

    Example:
        >>> data = PoisonedDataModule("digits", attack="badnets", poison_ratio=0.1)
        >>> image, label = data.train_set[0]
    """

    def __init__(
        self,
        dataset: str | Path | Dataset = "cifar10",
        test_dataset: str | Path | Dataset | None = None,
        *,
        attack: Attack | list[Attack] | str | None = "badnets",
        target: int | None = None,
        poison_ratio: float | None = None,
        defender_size: int | None = None,
        scoring_size: int | None = None,
        surrogate: nn.Module | None = None,
        surrogate_weights: str | Path | None = None,
        root: str | Path = "data",
        download: bool = True,
        crop: bool = True,
        batch_size: int = 100,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_fraction(poison_ratio=poison_ratio or 0)
        sizes = {"defender_size": defender_size, "scoring_size": scoring_size}
        require_positive(batch_size=batch_size, **{k: v for k, v in sizes.items() if v is not None})
        if surrogate_weights is not None:
            if surrogate is None:
                raise InputError("surrogate_weights has no network to go into: give surrogate too.")
            load_weights(surrogate, surrogate_weights)
        dataset, test_dataset = as_known_name(dataset), as_known_name(test_dataset)
        if test_dataset is not None and test_dataset == dataset and dataset not in WITH_TEST_SET:
            raise InputError("test_dataset is dataset itself, so the sets would overlap: omit it.")
        self.attacks: Sequence[Attack] = as_attacks(attack, target)
        self._dataset = dataset
        self._test_dataset = (
            dataset if test_dataset is None and dataset in WITH_TEST_SET else test_dataset
        )
        self._poison_ratio, self._surrogate, self._seed = poison_ratio, surrogate, seed
        self._defender_size, self._scoring_size = defender_size, scoring_size
        self._root, self._download, self._crop = Path(root).expanduser(), download, crop
        self._batch_size, self._num_workers = batch_size, num_workers
        self._workshop: Workshop | None = None
        self._unsplit_train: Images | None = None
        self._poisoned: Images | None = None
        self._attack_name = attack if isinstance(attack, str) else None

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that bear on a result, as plain values."""
        sets = {"dataset": self._dataset, "test_dataset": self._test_dataset}
        triggers = "+".join(type(attack.trigger).__name__ for attack in self.attacks)
        targets = [attack.target for attack in self.attacks]
        return {
            **{
                name: type(source).__name__
                if isinstance(source, Dataset)
                else source and str(source)
                for name, source in sets.items()
            },
            "attack": self._attack_name or triggers or None,
            "target": targets[0] if len(targets) == 1 else targets or None,
            "poison_ratio": self._poison_ratio,
            "defender_size": self._defender_size,
            "scoring_size": self._scoring_size,
            "batch_size": self._batch_size,
            "seed": self._seed,
        }

    def prepare_data(self) -> None:
        for source, train in ((self._dataset, True), (self._test_dataset, False)):
            if self._download and isinstance(source, str) and source in WITH_TEST_SET:
                torchvision_set(source, self._root, train=train, download=True)

    def setup(self, stage: str | None = None) -> None:
        if self._workshop is not None:
            return
        if self._test_dataset is None:
            whole = _shuffled(self._open(self._dataset, train=True))
            boundary = round(_TRAIN_SHARE * len(whole))
            self._unsplit_train, test = (
                _span(whole, 0, boundary),
                _span(whole, boundary, len(whole)),
            )
        else:
            whole = test = self._open(self._test_dataset, train=False)
            # The order is kept, unless the defender would get only the first classes.
            if (test.labels.diff() != 0).sum() < len(test.labels.unique()):
                test = _shuffled(test)
        self._split(test)
        shape, num_classes = test[0][0].shape, int(whole.labels.max()) + 1
        workshop = Workshop(
            shape,
            num_classes,
            self._open_train,
            self._seed,
            self._root / "triggers",
            self._surrogate,
        )
        # Synthesis is not exactly repeatable, so one rank does it for all.
        if self.trainer is None or self.trainer.is_global_zero:
            for attack in self.attacks:
                attack.prepare(workshop)
        if self.trainer is not None and self.trainer.world_size > 1:
            self.attacks = self.trainer.strategy.broadcast(self.attacks)
        self._workshop = workshop

    @property
    def train_set(self) -> Images:
        """The poisoned training images."""
        self.setup()
        if self._poisoned is None:
            first = self.trainer is None or self.trainer.is_global_zero
            # Rank 0 first, so that the others find on disk whatever it synthesised.
            for turn in (first, not first):
                if turn:
                    self._poisoned = self._poison()
                if self.trainer is not None and self.trainer.world_size > 1:
                    self.trainer.strategy.barrier()
        assert self._poisoned is not None
        return self._poisoned

    @property
    def unpoisoned_set(self) -> Images:
        """The training set as it was before any attack."""
        self.setup()
        assert self._workshop is not None
        return self._workshop.train

    @property
    def defender_set(self) -> Images:
        """The defender's clean images."""
        self.setup()
        return self._defender

    @property
    def scoring_set(self) -> Images:
        """Clean images that only scoring may see."""
        self.setup()
        return self._scoring

    def train_dataloader(self) -> DataLoader:
        if self._defending():
            return self._loader(self.defender_set)
        return self._loader(self.train_set, shuffle=True)

    def val_dataloader(self) -> Any:
        defence_is_fitting = self._defending() and self.trainer and self.trainer.state.fn == "fit"
        return NoBatches() if defence_is_fitting else self._loader(self.defender_set)

    def test_dataloader(self) -> DataLoader:
        return self._loader(self.scoring_set)

    def predict_dataloader(self) -> DataLoader:
        return self._loader(self.scoring_set)

    def _defending(self) -> bool:
        module = self.trainer.lightning_module if self.trainer else None
        return getattr(module, "trains_on_clean_data", False)

    def _loader(self, images: Images, shuffle: bool = False) -> DataLoader:
        # BatchNorm cannot train on a last batch of one.
        lone = (
            shuffle and len(images) > self._batch_size > 1 and len(images) % self._batch_size == 1
        )
        return DataLoader(
            images,
            batch_size=self._batch_size,
            shuffle=shuffle,
            num_workers=self._num_workers,
            drop_last=lone,
        )

    def _open(self, source: str | Path | Dataset, train: bool) -> Images:
        images = open_source(source, self._root, train=train, crop=self._crop)
        if len(images) < 4:
            raise InputError(f"The data set has {len(images)} images, nearly empty: give more.")
        check_labels(images.labels, int(images.labels.max()) + 1)
        if not in_pixel_range(next(images.batches())[0]):
            raise InputError(
                "The data set's images are outside [0, 1], where triggers live: leave them "
                "unnormalised, and give mean and std to the module."
            )
        return images

    def _open_train(self) -> Images:
        return self._unsplit_train or self._open(self._dataset, train=True)

    def _split(self, test: Images) -> None:
        usual = min(_PAPERS_CLEAN_IMAGES, len(test) // 2)
        size = self._defender_size or usual
        if size >= len(test):
            raise InputError(
                f"defender_size={size} leaves none of {len(test)} test images to score: lower it."
            )
        start = max(size, usual)
        self._defender = _span(test, 0, size)
        self._scoring = _span(test, start, start + (self._scoring_size or len(test)))

    def _poison(self) -> Images:
        assert self._workshop is not None
        generator = torch.Generator().manual_seed(self._seed)
        copies = [
            attack.poison(self._workshop, self._poison_ratio, generator) for attack in self.attacks
        ]
        return Joined(copies) if copies else self._workshop.train


def _shuffled(images: Images) -> Images:
    """In an order that no seed changes, so that no experiment scores on another's training set."""
    return Selection(
        images, torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    )


def _span(images: Images, start: int, stop: int) -> Images:
    return Selection(images, torch.arange(start, min(stop, len(images))))
