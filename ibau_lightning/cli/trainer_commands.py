"""`fit`, `validate`, `test` and `predict`: LightningCLI in subclass mode."""

from pathlib import Path

from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from rich.console import Console
from rich.table import Table

from ibau_lightning.callbacks.export import WritePredictions
from ibau_lightning.callbacks.scores import BackdoorMetrics
from ibau_lightning.cli.config_files import CONFIG_FORMAT, with_decoded_configs
from ibau_lightning.cli.recipe_options import with_recipe_config
from ibau_lightning.errors import require_format
from ibau_lightning.intake.parser_errors import require_no_blanks
from ibau_lightning.modules.defence import DefenceModule, held_out_accuracy
from ibau_lightning.weights.files import check_checkpoint

NAMES = ("fit", "validate", "test", "predict")


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--format_version",
            type=int,
            default=CONFIG_FORMAT,
            help="The version of the config file's format.",
        )

    def before_instantiate_classes(self) -> None:
        require_format(self.config[self.subcommand].format_version, CONFIG_FORMAT, "The config")
        require_no_blanks(None, self.config[self.subcommand].as_dict())

    def after_fit(self) -> None:
        if self.trainer.is_global_zero:
            _show_result(self.trainer, self.model)

    def _parse_ckpt_path(self) -> None:
        """Lightning would import the classes that a checkpoint names. Ours name none."""
        command = self.config.get("subcommand")
        path = command and self.config[command].get("ckpt_path")
        if path and Path(path).expanduser().is_file():
            check_checkpoint(Path(path).expanduser())


def _show_result(trainer: Trainer, module: LightningModule) -> None:
    """Prints the scores before and after the fit, and how a defence ended."""
    rows: dict[str, list[float]] = {}
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, BackdoorMetrics) and (history := callback.history):
            names = [name for name in history[-1] if name in history[0] and name != "step"]
            rows |= {_title(name): [history[0][name], history[-1][name]] for name in names}
    if not rows and isinstance(module, DefenceModule) and held_out_accuracy(module):
        rows["Accuracy on held-out images"] = held_out_accuracy(module)
    table = Table("", "before", "after")
    for title, values in rows.items():
        table.add_row(title, *(f"{value:.1%}" for value in values))
    console = Console(highlight=False)
    if rows:
        console.print(table)
    if outcome := getattr(module, "outcome", None):
        console.print(f"Outcome: {outcome.replace('_', ' ')}.")


def _title(score: str) -> str:
    name, _, variant = score.partition("_")
    which = {"": "", "paper": ", the paper's form"}.get(variant, f" of attack {variant}")
    return name.upper() + which


def run(arguments: list[str]) -> int:
    options = {"exit_on_error": False}
    cli = _CLI(
        LightningModule,
        LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        trainer_defaults={"callbacks": [WritePredictions()]} if arguments[0] == "predict" else None,
        parser_kwargs={"prog": "ibau", **options, **dict.fromkeys(NAMES, options)},
        args=with_recipe_config(with_decoded_configs(arguments)),
    )
    completed = getattr(cli.model, "outcome", "completed") == "completed"
    return 3 if arguments[0] == "fit" and not completed else 0
