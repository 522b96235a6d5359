# CUSP on a wide-band dense probe, with simple spikes from RT-Sort.
simple_spike_sorter: rt_sort
simple_spike_params:
  template_radius_um: 130.0
