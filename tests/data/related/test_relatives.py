"""Copies, variants and neighbours are found, and other frames are left alone."""

import random
from collections import defaultdict

import cv2
import numpy as np
import pytest

from dpcl_cli.data.prepared.holdout import held_names
from dpcl_cli.data.related.copies import find_copies
from dpcl_cli.data.related.families import Family, find_families
from dpcl_cli.data.related.leaks import describe_leaks, find_leaks
from dpcl_cli.data.related.variants import original_photos
from tests.data.related.scenes import pan, saved_again, scene, sketches

HASH, UUID = "0123456789abcdef" * 2, "01234567-89ab-cdef-0123-456789abcdef"
STILLS = {f"{number}.png": scene(number) for number in range(40)}


def clips(frames):
    found = defaultdict(set)
    for name, family in find_families(sketches(frames)).items():
        found[family.clip].add(name)
    return sorted(found.values(), key=min)


@pytest.mark.parametrize(
    "change",
    [
        lambda pixels: pixels,
        lambda pixels: saved_again(pixels, 30),
        lambda pixels: saved_again(cv2.resize(pixels, (64, 48))),
        lambda pixels: cv2.resize(pixels, (200, 200)),
        lambda pixels: cv2.convertScaleAbs(pixels, alpha=0.6, beta=30),
        *(lambda pixels, turns=turns: saved_again(np.rot90(pixels, turns).copy()) for turns in (1, 2, 3)),
        *(lambda pixels, turns=turns: saved_again(np.rot90(pixels[::-1], turns).copy()) for turns in range(4)),
    ],
)
def test_a_changed_copy_is_matched_with_its_original_alone(change):
    frames = sketches({"new": change(scene(100)), "seventh": change(scene(7))})
    assert set(find_copies(frames, sketches(STILLS))) == {(1, 7)}


def test_frames_with_one_layout_and_blank_frames_are_no_copies():
    disc = cv2.circle(np.zeros((96, 128, 3), np.uint8), (64, 48), 44, (1, 1, 1), -1)
    retinas = {name: disc * (170 + pixels // 12) for name, pixels in STILLS.items()}
    blanks = {f"blank{number}.png": np.full((96, 128, 3), number // 2, np.uint8) for number in range(4)}
    assert clips(retinas | blanks | {"again.png": saved_again(retinas["3.png"], 90)}) == [{"3.png", "again.png"}]


def test_an_index_without_thumbnails_still_shows_equal_files():
    old = [each._replace(thumbnail=None) for each in sketches(STILLS)]
    assert set(find_copies(sketches({"a": scene(5)}), old)) == {(0, 5)}


@pytest.mark.parametrize(
    "names",
    [
        f"train/a1_jpg.rf.{HASH}.jpg valid/a1_jpg.rf.{HASH[::-1]}.jpg a1_png_jpg.rf.{HASH}_jpg.rf.{HASH}.jpg",
        f"a1.png out/images_original_a1.png_{UUID}.png",
        "a1.png a1_aug0.png a1_aug_1.png A1-Augmented-2.png aug_3_a1.png aug4_a1.png",
        "raw/a1.png more/a1_hflip.png more/a1_rot90_flipped.png more/flip_a1.png",
        "a1.png a1_RandomRotate90.png a1_GaussNoise.png a1_GridDistortion.png a1_180deg.png a1_bright1.2.png",
    ],
)
def test_variants_are_known_by_their_names(names):
    photos = original_photos([*names.split(), *names.replace("1_", "2_").replace("1.", "2.").split()[:1]])
    assert len(set(photos[:-1])) == 1 and photos[-1] != photos[0]


@pytest.mark.parametrize(
    "names",
    [
        "train/0.png val/0.png",
        "farm_aug_12.png farm_aug_13.png farm_sep_01.png",
        "aug_001.png aug_002.png rot_1.png rot_2.png",
        "carrot1.png carrot2.png parrot1.png parrot2.png",
        " ".join(f"{site}_aug_{number}.png" for site in "ab" for number in range(70)),
        " ".join(f"{kind}_rot_{number}.png" for kind in ("apple", "grape", "root") for number in range(10)),
        " ".join(f"{year}-Aug-{day}.png" for year in (2023, 2024) for day in range(1, 16)),
    ],
)
def test_other_names_are_no_variants(names):
    assert len(set(original_photos(names.split()))) == len(names.split())


@pytest.mark.parametrize(
    "name",
    [
        lambda clip, frame: f"{8 * clip + frame}.png",
        lambda clip, frame: f"clip{clip}/{frame:03d}.png",
        lambda clip, frame: f"c{clip}_{frame}_leftImg8bit.png",
        lambda clip, frame: f"{random.Random(8 * clip + frame).getrandbits(32):08x}-clip{clip}_{frame}.png",
        lambda clip, frame: f"2024-05-0{clip}_10-{frame // 3}-{frame % 3 * 20 + frame}.png",
        lambda clip, frame: f"v{clip}_frame{frame}_{33 * frame}ms.png",
    ],
)
def test_videos_are_cut_where_the_scene_changes(name):
    videos = [{name(clip, frame): each for frame, each in enumerate(pan(clip, 8))} for clip in range(5)]
    assert clips({name: pixels for video in videos for name, pixels in video.items()}) == sorted(
        map(set, videos), key=min
    )


def test_numbered_stills_are_no_video_though_one_may_lie_among_them():
    assert clips(STILLS) == []
    assert clips({f"{number}.png": scene(number // 2) for number in range(20)})[0] == {"0.png", "1.png"}
    video = {f"{10 + number}.png": pixels for number, pixels in enumerate(pan(50, 4, step=2))}
    assert clips(STILLS | video) == [set(video)]


def test_each_kind_of_leak_is_counted_once():
    video = {f"{'val' if number == 4 else 'train'}/v{number}.png": each for number, each in enumerate(pan(50, 10))}
    frames = video | {"train/a.png": scene(1), "val/b.png": scene(1), "val/c.png": scene(2)}
    frames |= {"val/a_aug1.png": scene(3)}
    val, train = ([each for each in sketches(frames) if each.name.startswith(split)] for split in ("val", "train"))
    copies = "1 of its 4 frames are copies of training frames, such as val/b.png and train/a.png"
    assert describe_leaks(find_leaks(val, train, is_one_dataset=False), 4) == copies
    _, variants, neighbours = describe_leaks(find_leaks(val, train, is_one_dataset=True), 4).split("; ")
    assert variants.startswith("1 of") and variants.endswith("val/a_aug1.png and train/a.png")
    assert neighbours.startswith("1 of") and "val/v4.png" in neighbours


def test_photos_are_held_out_whole_and_no_side_is_empty():
    generator = random.Random(0)
    for _ in range(500):
        families = {}
        for clip in range(generator.randint(1, 5)):
            for photo in range(generator.choice((1, 1, 3, 12))):
                for _ in range(generator.choice((1, 3))):
                    families[f"{len(families)}.png"] = Family(clip, 100 * clip + photo)
        if len(families) > 1:
            held = held_names(families, generator.uniform(0.01, 0.99), families)
            assert set() < held < set(families)
            photos = [{each.photo for name, each in families.items() if (name in held) == side} for side in (0, 1)]
            assert photos[0].isdisjoint(photos[1]) or len(photos[0] | photos[1]) == 1


@pytest.mark.parametrize(("lengths", "expected"), [((30, 20, 50), range(30, 50)), ((100,), range(90, 100))])
def test_the_shortest_long_video_is_held_out_or_the_end_of_the_only_one(lengths, expected):
    clip_of = np.repeat(range(len(lengths)), lengths)
    families = {f"{number}.png": Family(clip, number) for number, clip in enumerate(clip_of)}
    assert held_names(families, 0.1, families) == {f"{number}.png" for number in expected}
