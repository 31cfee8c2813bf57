"""A grid small enough to do by hand. At 1 kV and 1 MVA, ohms and MW are per unit too."""

import pandapower as pp

net = pp.create_empty_network(sn_mva=1.0)
pp.create_buses(net, 3, vn_kv=1.0)
pp.create_ext_grid(net, 0)
line = {"length_km": 1.0, "r_ohm_per_km": 0.0, "x_ohm_per_km": 0.1, "c_nf_per_km": 0.0}
pp.create_lines_from_parameters(net, [0, 1], [1, 2], max_i_ka=1.0, **line)
pp.create_loads(net, [1, 2], p_mw=[0.3, 0.2])
pp.create_measurement(net, "p", "bus", value=0.3, std_dev=0.05, element=1)
