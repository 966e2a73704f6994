# The paper's main result. The defaults hold the rest of its settings.
source: gtav
ssdp: {arch: paper, width: 64, blocks: 9, restyle: true, augment: true, geometric: false, steps: 105000, bicubic: true}
styles: {clusters: 10}
seg:
  whole_tiles: true
  crop: {centred: true}
  contrast: {warmup_steps: 15480}
evaluate:
  bicubic: true
  targets: [cityscapes, bdd, mapillary]
