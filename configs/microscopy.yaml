# A session's stacks from one camera, so they share one noise model. Axes and voxel sizes come from the files.
inputs: ["stacks/*.tif"]
output: "clean/{stem}.ome.zarr"
shared_noise: clean/camera.json
steps:
  - method: nlm
    hot_pixels: true
report: "clean/{stem}.html"
summary: clean/summary.json
cluster: {kind: processes, workers: 2}
