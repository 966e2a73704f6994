import numpy as np
import pytest
import torch
import torch.nn.functional as F

from benchmarks.plain import losses as plain
from dpcl_cli.config import Contrast
from dpcl_cli.data.sampling.instances import rank_instances
from dpcl_cli.method import pixel_to_pixel as blocked
from dpcl_cli.method import task_losses as task
from dpcl_cli.method.fusion import fused_probabilities
from dpcl_cli.method.losses import instance_to_class
from dpcl_cli.method.multi_level import contrastive_losses, weighted_sum
from dpcl_cli.method.pixel_sampling import sample_pixels
from dpcl_cli.method.prototypes import Prototypes, update_prototypes

K, D, STUFF = 6, 8, {0, 1}


def random_labels(seed):
    blocks = np.random.default_rng(seed).choice([*range(K - 1), 255], (2, 9, 8)).astype(np.uint8)
    return blocks.repeat(2, axis=2)


def fast_losses(z, labels, prototypes, settings=None):
    instances = torch.from_numpy(np.stack([rank_instances(label, STUFF) for label in labels])).long()
    labels = torch.from_numpy(labels).long()
    return contrastive_losses(z, labels, instances, labels.roll(1, 2), prototypes, 0.9, settings or Contrast())


def mature(vectors):
    return Prototypes(vectors, torch.full((len(vectors),), 100))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("metric", ["js", "ce"])
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("tile", [7, 1024])
def test_blocked_pixel_to_pixel_equals_the_dense_form(seed, metric, diagonal, tile, monkeypatch):
    monkeypatch.setattr(blocked, "TILE", tile)
    torch.manual_seed(seed)
    sizes = [*torch.randint(12, (5,)).tolist(), 1]
    classes = torch.arange(6).repeat_interleave(torch.tensor(sizes))
    features, valid = torch.randn(len(classes), D, requires_grad=True), torch.rand(len(classes)) < 0.8
    ours = blocked.pixel_to_pixel(features, sizes, valid, 0.1, metric, diagonal)
    dense = plain.pixel_to_pixel(features[valid], classes[valid], 0.1, metric, diagonal)
    torch.testing.assert_close(ours, dense)
    torch.testing.assert_close(*(torch.autograd.grad(loss, features)[0] for loss in (ours, dense)))


@pytest.mark.parametrize("seed", range(4))
def test_all_four_losses_equal_the_plain_loops(seed):
    torch.manual_seed(seed)
    z, vectors, labels = torch.randn(2, D, 9, 16, requires_grad=True), torch.randn(K, D), random_labels(seed)
    settings = Contrast(pp_pixels=100)  # every pixel, so that chance plays no part
    ours, updated = fast_losses(z, labels, mature(vectors), settings)
    classes = torch.from_numpy(labels).long()
    expected, expected_vectors = plain.contrastive_losses(z, classes, classes, vectors, STUFF, 100, 0.9)
    torch.testing.assert_close(ours, expected)
    torch.testing.assert_close(updated.vectors, expected_vectors)
    totals = weighted_sum(ours, settings), plain.total(expected)
    torch.testing.assert_close(*(torch.autograd.grad(total, z)[0] for total in totals))


@pytest.mark.parametrize("seed", range(4))
def test_the_triplet_loss_and_its_gradient_are_those_of_every_pair(seed):
    torch.manual_seed(seed)
    instances, valid, vectors = torch.randn(K, 7, D, requires_grad=True), torch.rand(K, 7) < 0.4, torch.randn(K, D)
    distances = torch.cdist(F.normalize(vectors), F.normalize(instances[valid]))
    owners = valid.nonzero()[:, 0]
    by_class = [(row[owners == k, None] + 0.2 - row[owners != k]).relu() for k, row in enumerate(distances)]
    expected = torch.stack([pairs.mean() for pairs in by_class if len(pairs) >= 2]).mean()
    found = instance_to_class(instances, valid, mature(vectors), 0.2)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(loss, instances)[0] for loss in (found, expected)))


def test_the_triplet_losses_memory_grows_in_step_with_the_batch():
    def kept_bytes(places):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: sizes.append(tensor.nbytes), lambda _: None):
            instances = torch.randn(K, places, D, requires_grad=True)
            instance_to_class(instances, torch.ones(K, places, dtype=torch.bool), mature(torch.randn(K, D)), 0.2)
        return sum(sizes)

    assert kept_bytes(80) <= 2 * kept_bytes(40)


def test_infonce_classifies_each_instance_by_the_prototypes():
    z, vectors, labels = torch.randn(2, D, 9, 16), torch.randn(K, D), random_labels(0)
    means, classes = plain.instance_means(z.permute(0, 2, 3, 1), torch.from_numpy(labels), STUFF)
    expected = F.cross_entropy(F.normalize(means) @ F.normalize(vectors).T / 0.1, classes)
    torch.testing.assert_close(fast_losses(z, labels, mature(vectors), Contrast(ic_form="infonce"))[0]["ic"], expected)


@pytest.mark.parametrize("fill", [255, 3], ids=["all void", "one class"])
@pytest.mark.parametrize("batches", [0, 100], ids=["no prototypes", "prototypes"])
@pytest.mark.parametrize("settings", [Contrast(), Contrast(pp_metric="ce", pp_diagonal=False, ic_form="infonce")])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_degenerate_batches_are_finite(fill, batches, settings, value):
    z = torch.full((2, D, 4, 4), value, requires_grad=True)
    prototypes = Prototypes(torch.rand(K, D) * bool(batches), torch.full((K,), batches))
    terms, updated = fast_losses(z, np.full((2, 4, 4), fill, np.uint8), prototypes, settings)
    weighted_sum(terms, settings).backward()
    assert all(tensor.isfinite().all() for tensor in (*terms.values(), z.grad, updated.vectors))


def test_a_class_never_seen_is_as_if_it_did_not_exist():
    torch.manual_seed(0)
    z, vectors, labels = torch.rand(2, D, 9, 16), torch.rand(K, D), random_labels(0)
    with_unseen = Prototypes(vectors, torch.tensor([100] * (K - 1) + [0]))
    settings = Contrast(pp_pixels=100)
    torch.testing.assert_close(*(fast_losses(z, labels, p, settings)[0] for p in (with_unseen, mature(vectors[:-1]))))
    logits = torch.zeros(2, K, 9, 16)
    torch.testing.assert_close(fused_probabilities(z, logits, with_unseen)[:, -1], torch.full((2, 9, 16), 0.5 / K))


def test_prototypes_start_at_the_mean_then_move_fast_then_slowly():
    prototypes, expected = Prototypes(torch.zeros(2, 1), torch.zeros(2, dtype=torch.int64)), 0
    for mean, momentum in enumerate([0, 0.7, 0.7, 0.7, 0.7, 0.7, 0.99, 0.99], start=1):
        prototypes = update_prototypes(prototypes, torch.tensor([[4.0 * mean], [0]]), torch.tensor([4, 0]), 0.99)
        expected = momentum * expected + (1 - momentum) * mean
        assert prototypes.vectors.flatten().tolist() == pytest.approx([expected, 0])
    assert prototypes.batches.tolist() == [8, 0]


@pytest.mark.parametrize("seed", range(10))
def test_sampling_keeps_the_hard_share_and_fills_up(seed):
    torch.manual_seed(seed)
    classes = torch.tensor([0, 0, 0, 0, 1, 1, 2, 255])[torch.randint(8, (70,))]
    hard = torch.rand(70) < seed / 9
    chosen, valid = sample_pixels(classes, hard, 4, per_class=12, hard_quota=4)
    for label in range(4):
        picks, own = chosen[label][valid[label]], classes == label
        assert len(picks.unique()) == len(picks) == min(12, own.sum())
        assert own[picks].all()
        assert hard[picks].sum() == min((own & hard).sum(), max(4, 12 - (own & ~hard).sum()))


@pytest.mark.parametrize("dice_weight", [0, 1])
@pytest.mark.parametrize(("size", "align_corners"), [((9, 16), False), ((3, 5), False), ((4, 4), True)])
def test_task_losses_and_their_gradients_are_those_of_the_formulas(size, align_corners, dice_weight, monkeypatch):
    monkeypatch.setattr(task, "how_many_fit", lambda *_: 1)
    torch.manual_seed(0)
    logits, weights = (9 * torch.randn(2, K, *size)).requires_grad_(), torch.rand(K)
    labels = torch.from_numpy(random_labels(0)).long()
    upsampled = F.interpolate(logits, (9, 16), mode="bilinear", align_corners=align_corners)
    probabilities, labelled = upsampled.softmax(1).permute(1, 0, 2, 3), labels != 255
    overlaps = [
        2 * probabilities[k][labels == k].sum() / (probabilities[k][labelled].sum() + (labels == k).sum())
        for k in labels[labelled].unique()
    ]
    expected = F.cross_entropy(upsampled, labels, weights, ignore_index=255), 1 - torch.stack(overlaps).mean()
    ours = tuple(task.task_losses(logits, labels, weights, align_corners, True).values())
    torch.testing.assert_close(ours, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(sum(both[: 1 + dice_weight]), logits) for both in (ours, expected))
    )
    assert task.task_losses(logits, torch.full_like(labels, 255), weights, align_corners, True) == {"ce": 0, "dice": 0}
