# Needs the slurm extra. Use with: -m hydra/launcher=slurm hydra.launcher.partition=...
defaults:
  - submitit_slurm

timeout_min: 30
cpus_per_task: 2
mem_gb: 4
array_parallelism: 64
submitit_folder: ${out}/.submitit/%j
