"""Training the projector."""

import torch

from dpcl_cli.data.sampling.samples import ProjectorSamples
from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.training.metrics_log import Row
from dpcl_cli.engine.training.objectives import PairedProjection, ProjectorObjective
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.runs.versions import WEIGHTS, Version
from dpcl_cli.stages.choosing.source_dataset import dataset_reference, open_source
from dpcl_cli.stages.shared.fit import PICTURED_SAMPLES, check_training, draw_samples, fit
from dpcl_cli.stages.shared.plan import Outcome, Plan


def train_ssdp(plan: Plan) -> Version:
    settings, world = plan.settings.ssdp, plan.world
    check_training(plan, "ssdp")
    source = open_source(plan)

    def work(version: Version) -> Outcome:
        torch.manual_seed(plan.settings.seed)
        network = PairedProjection(build_projector(settings), settings.restyle)
        samples = ProjectorSamples(source, settings, plan.settings.seed)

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

        objective = ProjectorObjective(network, settings, world)
        result = fit(plan, version, objective, samples, review, network.projector)
        return Outcome({**result, "depth": source.depth}, (WEIGHTS,))

    identity = plan.differences("ssdp.", "seed", "runtime.precision")
    return plan.produce("ssdp", identity, {"source": dataset_reference(source)}, work)
