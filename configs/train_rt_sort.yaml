# The recipe of the shipped weights: spikeinterface-ml train rt_sort --config train_rt_sort
seed: 1000
device: auto
threads: 1
epochs: 40
steps_per_epoch: 500
batch_size: 32
optimizer: adam
weight_decay: 0.01
learning_rate: 0.006
schedule: cosine
min_waveform_size: 3.0
architecture: lean
