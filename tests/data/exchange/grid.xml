<?xml version="1.0" encoding="UTF-8"?>
<EmissionScan>
  <Nfs_ver>1.0</Nfs_ver>
  <Component><Name>Prüfling 7</Name></Component>
  <Probe><Field>Hy</Field></Probe>
  <Data>
    <Coordinates>none</Coordinates>
    <X0>0 mm</X0><Xstep>2.5mm</Xstep><Xmax>2.5mm</Xmax>
    <Y0>0</Y0><Ystep>0.004</Ystep><Ymax>0.004m</Ymax>
    <Z0>5 mm</Z0>
    <Frequencies><List>2e9 1e9</List></Frequencies>
    <Measurement><Unit>V/m</Unit><Format>ri</Format><Data_files>grid.dat</Data_files></Measurement>
  </Data>
</EmissionScan>
