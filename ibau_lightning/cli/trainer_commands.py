"""`fit`, `validate`, `test` and `predict`: LightningCLI in subclass mode."""

from pathlib import Path

from lightning import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from ibau_lightning.callbacks.export import WritePredictions
from ibau_lightning.cli.config_files import CONFIG_FORMAT, with_decoded_configs
from ibau_lightning.errors import require_format
from ibau_lightning.intake.parser_errors import require_no_blanks
from ibau_lightning.weights.files import check_checkpoint

NAMES = ("fit", "validate", "test", "predict")


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--format_version", type=int, default=CONFIG_FORMAT, help="Of this config."
        )

    def before_instantiate_classes(self) -> None:
        require_format(self.config[self.subcommand].format_version, CONFIG_FORMAT, "The config")
        require_no_blanks(None, self.config[self.subcommand].as_dict())

    def _parse_ckpt_path(self) -> None:
        """Lightning would import the classes that a checkpoint names. Ours name none."""
        command = self.config.get("subcommand")
        path = command and self.config[command].get("ckpt_path")
        if path and Path(path).expanduser().is_file():
            check_checkpoint(Path(path).expanduser())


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
        args=with_decoded_configs(arguments),
    )
    completed = getattr(cli.model, "outcome", "completed") == "completed"
    return 3 if arguments[0] == "fit" and not completed else 0
