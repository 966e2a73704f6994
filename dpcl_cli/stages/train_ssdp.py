"""Training the projector."""

import torch

from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.runs.versions import WEIGHTS, Version
from dpcl_cli.stages.choosing.source_dataset import dataset_reference, open_source
from dpcl_cli.stages.shared.fit import PICTURED_SAMPLES, check_training, draw_samples, fit, warn_of_sizes
from dpcl_cli.stages.shared.plan import Outcome, Plan
from dpcl_cli.stages.shared.setups import projector_setup


def train_ssdp(plan: Plan) -> Version:
    world = plan.world
    check_training(plan, "ssdp")
    source = open_source(plan)

    def work(version: Version) -> Outcome:
        warn_of_sizes(plan, "ssdp", source)
        objective, samples = projector_setup(plan, source)
        network = objective.network

        def draw(step: int) -> None:
            rows = []
            for sample in map(samples, range(PICTURED_SAMPLES)):
                with torch.no_grad(), world.compute.autocast():
                    projected = network(collate([sample], world.compute))
                rows.append([sample["augmented"], to_pixels(projected)[0], sample["clean"]])
            draw_samples(version, step, rows, ["augmented", "projection", "clean"])

        def review(step: int) -> Row:
            world.on_main(lambda: draw(step))
            return {}

        result = fit(plan, version, objective, samples, review, network.projector)
        return Outcome({**result, "depth": source.depth}, (WEIGHTS,))

    identity = plan.differences("ssdp.", "seed", "runtime.precision")
    return plan.produce("ssdp", identity, {"source": dataset_reference(source)}, work)
