<QUERY>
  <TTL>2</TTL>
  <TYPE>printer</TYPE>
  <TIMEOUT>500</TIMEOUT>
  <CRITERIA name="ink" value="colour" />
</QUERY>
