<!-- The log tables that chtail reads, for a server whose config lacks them. Copy this file to config.d, and restart the server. -->
<clickhouse>
    <!-- Queries. -->
    <query_log>
        <database>system</database>
        <table>query_log</table>
    </query_log>
    <!-- The server's own log. -->
    <text_log>
        <database>system</database>
        <table>text_log</table>
        <level>warning</level>
    </text_log>
    <!-- Merges, mutations, fetches and new parts. -->
    <part_log>
        <database>system</database>
        <table>part_log</table>
    </part_log>
    <!-- Each run of a materialized view. -->
    <query_views_log>
        <database>system</database>
        <table>query_views_log</table>
    </query_views_log>
    <!-- Asynchronous inserts. Only this table shows one whose rows did not parse. -->
    <asynchronous_insert_log>
        <database>system</database>
        <table>asynchronous_insert_log</table>
    </asynchronous_insert_log>
    <!-- The steps of slow queries. -->
    <processors_profile_log>
        <database>system</database>
        <table>processors_profile_log</table>
    </processors_profile_log>
</clickhouse>
