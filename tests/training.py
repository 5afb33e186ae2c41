"""A quiet Trainer for tests."""

from lightning import Trainer, seed_everything


def trainer_in(folder, epochs=1, seed=0, **options):
    seed_everything(seed, verbose=False)
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    return Trainer(max_epochs=epochs, default_root_dir=folder, **quiet | options)


def rows_of(trainer, module, benchmark):
    trainer.fit(module, datamodule=benchmark)
    trainer.test(module, datamodule=benchmark, verbose=False)
    return module.test_rows
