<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="udp" sharing="private">
      <protocol>udp</protocol>
    </session>
    <session name="dsr" sharing="private">
      <protocol>dsr</protocol>
    </session>
    <session name="asymmetric-overlay" sharing="private">
      <protocol>asymmetric-overlay</protocol>
    </session>
    <session name="walk-pubsub" sharing="private">
      <protocol>walk-pubsub</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes">
    <chsession name="udp">
      <parameter name="overhear">true</parameter>
    </chsession>
  </channel>
</appia>
