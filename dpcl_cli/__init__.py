"""Domain-generalised semantic segmentation with DPCL."""

__version__ = "0.1.0"
