<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="tcp" sharing="private">
      <protocol>tcp</protocol>
    </session>
    <session name="mesh" sharing="private">
      <protocol>mesh</protocol>
    </session>
    <session name="raft" sharing="private">
      <protocol>raft</protocol>
    </session>
    <session name="state-machine" sharing="private">
      <protocol>state-machine</protocol>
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
