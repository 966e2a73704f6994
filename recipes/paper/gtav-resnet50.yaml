# The paper's main result. The defaults hold the rest of its settings.
source: gtav
ssdp: {arch: paper, width: 64, blocks: 9, restyle: true, augment: true, geometric: false}
styles: {clusters: 10}
seg:
  contrast: {warmup_steps: 15480}
evaluate:
  targets: [cityscapes, bdd, mapillary]
