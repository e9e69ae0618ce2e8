from tripcast.agents.data_folder import claim_folder


def test_workers_that_share_a_data_folder_each_get_their_own(tmp_path):
    with claim_folder(tmp_path, "app") as first, claim_folder(tmp_path, "app") as second:
        assert first != second
    with claim_folder(tmp_path, "app") as again:
        assert again == first
