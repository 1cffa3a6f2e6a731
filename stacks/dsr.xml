<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="udp" sharing="private">
      <protocol>udp</protocol>
    </session>
    <session name="dsr" sharing="private">
      <protocol>dsr</protocol>
    </session>
    <session name="flood" sharing="private">
      <protocol>flood</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes">
    <chsession name="udp">
      <parameter name="overhear">true</parameter>
    </chsession>
  </channel>
</appia>
