"""GeoTIFFs that GDAL writes, so that dpcl's reader meets another library's files."""

import numpy as np
import rasterio
from rasterio.transform import Affine

UTM = {"crs": "EPSG:32610", "transform": Affine(0.5, 0, 500_000, 0, -0.5, 4_000_000)}
TILED = {"tiled": True, "blockxsize": 32, "blockysize": 16}


def write_geotiff(path, values, mask=None, overviews=(), colormap=None, **options):
    """`values` are H×W or H×W×bands."""
    bands = np.moveaxis(np.atleast_3d(values), 2, 0)
    path.parent.mkdir(parents=True, exist_ok=True)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, **shape, **UTM | options) as file:
        file.write(bands)
        if colormap:
            file.write_colormap(1, colormap)
        if mask is not None:
            file.write_mask(mask)
        if overviews:
            file.build_overviews(overviews)
    return path
