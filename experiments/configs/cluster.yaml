# A sweep as a SLURM job array, one GPU a job. Add `--engine local` to try it at home.
base: {data: berlin, horizon: 7}
grid:
  seed: [0, 1, 2]
  hidden: [64, 256]
  order: [0, auto]
engine: slurm
workers: 4
cluster: {gpus_per_node: 1, timeout_min: 30, slurm_partition: gpu}
