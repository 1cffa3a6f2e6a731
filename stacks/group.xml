<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="tcp" sharing="private">
      <protocol>tcp</protocol>
    </session>
    <session name="group" sharing="private">
      <protocol>group</protocol>
    </session>
    <session name="loopback" sharing="private">
      <protocol>loopback</protocol>
    </session>
    <session name="rpc" sharing="private">
      <protocol>rpc</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes">
    <chsession name="tcp">
      <parameter name="timeout">8s</parameter>
      <parameter name="patience">4s</parameter>
    </chsession>
  </channel>
</appia>
