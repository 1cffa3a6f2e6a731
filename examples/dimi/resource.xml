<RESOURCE>
  <DESCRIPTION>The printer in the hall</DESCRIPTION>
  <TYPE>printer</TYPE>
  <LEASE>30000</LEASE>
  <URL>ipp://hall</URL>
  <PROPERTIES>
    <PROPERTY name="ink" value="colour" />
    <PROPERTY name="paper" value="A4" />
  </PROPERTIES>
</RESOURCE>
