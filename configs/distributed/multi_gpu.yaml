# All GPUs of one machine. Give it after a recipe: --config RECIPE --config THIS
format_version: 1
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
