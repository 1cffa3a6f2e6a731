<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="tcp" sharing="private">
      <protocol>tcp</protocol>
    </session>
    <session name="filters" sharing="private">
      <protocol>filters</protocol>
    </session>
    <session name="tree" sharing="private">
      <protocol>tree</protocol>
    </session>
    <session name="discovery" sharing="private">
      <protocol>discovery</protocol>
    </session>
    <session name="stream" sharing="private">
      <protocol>stream</protocol>
    </session>
    <session name="mobility" sharing="private">
      <protocol>mobility</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes"/>
</appia>
