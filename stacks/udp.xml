<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="udp" sharing="private">
      <protocol>udp</protocol>
    </session>
    <session name="fifo" sharing="private">
      <protocol>fifo</protocol>
    </session>
    <session name="frag" sharing="private">
      <protocol>frag</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes"/>
</appia>
