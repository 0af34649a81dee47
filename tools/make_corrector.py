"""Make assets/corrector.safetensors: the general corrector, trained on rigs made from the built-in head.

    python tools/make_corrector.py

It takes about ten minutes on one core. The simulations stay in the user's cache, so a second run with the same solver
only trains.
"""

import argparse

from tqdm import tqdm

from fleshkeys.jobs.common.corrector import SHIPPED_CORRECTOR
from fleshkeys.jobs.common.training import TrainingReport
from fleshkeys.ml import model_files
from fleshkeys.ml.checkpoints import CheckpointStore
from fleshkeys.ml.corrector.general_training import train_general
from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.assets import asset_path


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--people", type=int, default=66, help="how many to simulate (default 66)")
    parser.add_argument("--steps", type=int, default=2000, help="of the training (default 2000)")
    parser.add_argument("-o", "--output", default=asset_path(SHIPPED_CORRECTOR))
    options = parser.parse_args()
    with tqdm(bar_format="{elapsed} {desc}") as bar:

        def report_progress(stage, done, total, curve=()):
            bar.set_description_str(f"{stage} {done}/{total}")

        store = CheckpointStore([Message("general")], report_progress)
        model = train_general(options.people, options.steps, store)
    model_files.save(options.output, model)
    for checkpoint in store.folder.glob("Learning*"):
        checkpoint.unlink()
    print(TrainingReport(model.fields["figures"], model.fields["curves"], seconds=bar.format_dict["elapsed"]))


if __name__ == "__main__":
    main()
