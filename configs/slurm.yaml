# A night's slides on a SLURM cluster. Start it where sbatch works, with the files on a shared disk.
inputs: ["slides/*.tif"]
output: "clean/{stem}.ome.zarr"
steps:
  - method: nlm
summary: clean/summary.json
cluster:
  kind: slurm
  min_workers: 1      # jobs are added while there is work for them,
  workers: 20         # up to this many
  threads: 8
  memory: 8GB
  queue: compute
  walltime: 02:00:00
  interface: ib0      # the network between this machine and the nodes
  logs: logs
