# Two machines of four GPUs, started by torchrun or SLURM. Give it after a recipe.
format_version: 1
trainer:
  accelerator: gpu
  devices: 4
  num_nodes: 2
  strategy: ddp
