<!-- For WinSW 2, which runs a program as a Windows service. See "On Windows" in the manual's operating.md. -->
<service>
  <id>troughwatch</id>
  <name>troughwatch</name>
  <description>Finds receivers that have lost their vacuum.</description>
  <executable>%BASE%\Scripts\troughwatch.exe</executable>
  <arguments>serve</arguments>
  <env name="TROUGHWATCH_DATA" value="%ProgramData%\troughwatch"/>
  <env name="PYTHONUTF8" value="1"/>
  <!-- Add the sources and the address here. Give each secret as a file, such as TROUGHWATCH_SQL_PASSWORD_FILE. -->
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <stoptimeout>60 sec</stoptimeout>
  <onfailure action="restart" delay="10 sec"/>
  <log mode="roll-by-size"/>
</service>
