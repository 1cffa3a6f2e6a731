<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="tcp" sharing="private">
      <protocol>tcp</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes"/>
</appia>
