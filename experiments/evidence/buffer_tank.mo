model BufferTank "An open tank of water with a warm feed, drained through a control valve"
  package Water = Modelica.Media.Water.ConstantPropertyLiquidWater;
  parameter Modelica.Units.SI.Area area = 2;
  Modelica.Blocks.Interfaces.RealInput feed(unit = "kg/s", start = 5);
  Modelica.Blocks.Interfaces.RealInput feed_temperature(unit = "K", start = 320);
  Modelica.Blocks.Interfaces.RealInput opening(min = 0, max = 1, start = 0.5);
  Modelica.Blocks.Interfaces.RealOutput outflow(unit = "kg/s") = valve.m_flow;
  inner Modelica.Fluid.System system(energyDynamics = Modelica.Fluid.Types.Dynamics.FixedInitial);
  Modelica.Fluid.Sources.MassFlowSource_T source(
    redeclare package Medium = Water, use_m_flow_in = true, use_T_in = true, nPorts = 1);
  Modelica.Fluid.Vessels.OpenTank tank(
    redeclare package Medium = Water, crossArea = area, height = 4, level_start = 1.5, T_start = 320, nPorts = 2,
    portsData = {
      Modelica.Fluid.Vessels.BaseClasses.VesselPortsData(diameter = 0.1),
      Modelica.Fluid.Vessels.BaseClasses.VesselPortsData(diameter = 0.1)});
  Modelica.Fluid.Valves.ValveIncompressible valve(
    redeclare package Medium = Water, dp_nominal = 15000, m_flow_nominal = 10);
  Modelica.Fluid.Sources.Boundary_pT sink(redeclare package Medium = Water, p = 101325, nPorts = 1);
equation
  connect(feed, source.m_flow_in);
  connect(feed_temperature, source.T_in);
  connect(opening, valve.opening);
  connect(source.ports[1], tank.ports[1]);
  connect(tank.ports[2], valve.port_a);
  connect(valve.port_b, sink.ports[1]);
end BufferTank;
