"""DPCL's losses on a segmentation_models.pytorch network (0.5 or later). Replace `batch` with your data loader."""

import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F

from dpcl_cli.nn import DPCLLoss, adapt

CLASSES, CHANNELS, STEPS = 4, 32, 30
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
colors = torch.rand(CLASSES, 3) * 2 - 1


def batch():
    """Noisy coloured squares, and their classes."""
    labels = torch.randint(CLASSES, (4, 4, 4)).repeat_interleave(16, 1).repeat_interleave(16, 2)
    images = colors[labels].permute(0, 3, 1, 2) + 0.2 * torch.randn(4, 3, 64, 64)
    return images.to(device), labels.to(device)


model = smp.DeepLabV3Plus("resnet18", encoder_weights=None, decoder_channels=CHANNELS, classes=CLASSES).to(device)
contrast = DPCLLoss(CLASSES, CHANNELS, ignore_index=255, warmup_steps=STEPS // 3).to(device)
optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)


def network(images):
    z = model.decoder(model.encoder(images))  # the features that the classifier reads
    return z, model.segmentation_head(z)


for step in range(STEPS):
    images, labels = batch()
    z, logits = network(images)
    loss = F.cross_entropy(logits, labels, ignore_index=255) + contrast(z, logits, labels)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    print(f"step {step}: loss {loss:.3f}", *(f"{name} {term:.3f}" for name, term in contrast.terms.items()))

model.eval()
images, labels = batch()
with torch.no_grad():
    predicted = contrast.fuse(*network(adapt(network, images, contrast))).argmax(1)
accuracy = (predicted == labels).float().mean()
print(f"pixel accuracy {accuracy:.1%}")
