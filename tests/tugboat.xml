<mujoco>
  <option timestep="0.02"/>
  <worldbody>
    <site name="goal" size="0.05"/>
    <body name="boat" pos="0 0 1">
      <joint name="x" type="slide" axis="1 0 0" damping="2"/>
      <joint name="y" type="slide" axis="0 1 0" damping="2"/>
      <geom size="0.1" mass="1" contype="0"/>
      <body name="rope">
        <joint type="ball" damping="0.01"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.01" mass="0.05" contype="0"/>
        <body name="ball" pos="0 0 -0.4">
          <geom size="0.05" mass="0.2" contype="0"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <general joint="x" dyntype="filter" dynprm="0.1" gainprm="4" ctrlrange="-1 1"/>
    <general joint="y" dyntype="filter" dynprm="0.1" gainprm="4" ctrlrange="-1 1"/>
  </actuator>
</mujoco>
